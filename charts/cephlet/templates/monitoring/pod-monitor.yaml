{{- with .Values.metrics.podMonitor }}
{{- if .create -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "cephlet.monitoringMetadata" (list $ "metrics" .labels) }}
spec:
  # Gives the targets job="cephlet", which an alert selects.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: cephlet
      app.kubernetes.io/instance: {{ quote $.Release.Name }}
  podMetricsEndpoints:
    {{- range $type, $_ := include "cephlet.drivers" $ | fromYaml }}
    - { port: {{ $type }}-metrics, interval: {{ $.Values.metrics.podMonitor.interval }} }
    {{- end }}
{{- end }}
{{- end }}
