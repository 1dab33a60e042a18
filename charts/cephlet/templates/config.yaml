{{- $ceph := .Values.ceph }}
{{- $cluster := dict "clusterID" $ceph.clusterID "monitors" $ceph.monitors "cephFS" (pick .Values.cephfs "subvolumeGroup") }}
{{- if .Values.rbd.radosNamespace }}
{{- $_ := set $cluster "rbd" (pick .Values.rbd "radosNamespace") }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
{{ include "cephlet.metadata" (list . "config") }}
data:
  config.json: |
    {{- prepend $ceph.extraClusters $cluster | toPrettyJson | nindent 4 }}
  {{- with $ceph.clusterMapping }}
  cluster-mapping.json: |
    {{- toPrettyJson . | nindent 4 }}
  {{- end }}
{{- if $ceph.userKey }}
---
apiVersion: v1
kind: Secret
{{ include "cephlet.metadata" (list . "ceph") }}
data:
  userID: {{ b64enc $ceph.userID | quote }}
  userKey: {{ b64enc $ceph.userKey | quote }}
{{- end }}
