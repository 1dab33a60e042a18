{{- /* (root, Secret, operations): the parameters that the chart adds to a class. */}}
{{- define "cephlet.classParameters" -}}
clusterID: {{ (first .).Values.ceph.clusterID | quote }}
{{- range $operation := last . }}
csi.storage.k8s.io/{{ $operation }}-secret-name: {{ index $ 1 | quote }}
csi.storage.k8s.io/{{ $operation }}-secret-namespace: {{ (first $).Release.Namespace | quote }}
{{- end }}
{{- end }}

{{- range $driver := include "cephlet.drivers" . | fromYaml }}
{{- if .storageClass.create }}
{{- $operations := list "provisioner" "controller-expand" "controller-publish" "node-stage" }}
{{- $added := include "cephlet.classParameters" (list $ .secret $operations) | fromYaml }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote .storageClass.name }}
  {{- if .storageClass.default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: 'true'
  {{- end }}
provisioner: {{ .driverName }}
allowVolumeExpansion: true
reclaimPolicy: {{ .storageClass.reclaimPolicy }}
volumeBindingMode: {{ .storageClass.volumeBindingMode }}
{{- with .storageClass.mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
parameters:
  {{- merge .storageClass.parameters $added | toYaml | nindent 2 }}
{{- end }}
{{- if and .snapshotClass.create (include "cephlet.snapshots" $) }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ quote .snapshotClass.name }}
  {{- if .snapshotClass.default }}
  annotations:
    snapshot.storage.kubernetes.io/is-default-class: 'true'
  {{- end }}
driver: {{ .driverName }}
deletionPolicy: {{ .snapshotClass.deletionPolicy }}
parameters:
  {{- include "cephlet.classParameters" (list $ .secret (list "snapshotter" "snapshotter-list")) | nindent 2 }}
{{- end }}
{{- end }}
