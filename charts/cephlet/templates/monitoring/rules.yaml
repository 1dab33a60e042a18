{{- with .Values.metrics.rules }}
{{- if .create -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "cephlet.monitoringMetadata" (list $ "alerts" .labels) }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}
