{{- range include "cephlet.drivers" . | fromYaml }}
---
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: {{ .driverName }}
spec:
  attachRequired: {{ $.Values.controller.attacher }}
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
{{- end }}
