{{- with .Values.metrics.dashboard }}
{{- if .create -}}
apiVersion: v1
kind: ConfigMap
{{ include "cephlet.monitoringMetadata" (list $ "dashboard" .labels) }}
data:
  cephlet.json: |
    {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
