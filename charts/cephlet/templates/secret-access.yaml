{{- /* Secrets are granted one by one, by name: never a namespace's worth, and never the right to list them. */}}
{{- $secrets := .Values.ceph.extraSecrets }}
{{- range include "cephlet.drivers" . | fromYaml }}
{{- if .secret }}
{{- $secrets = append $secrets (dict "namespace" $.Release.Namespace "name" .secret) }}
{{- end }}
{{- end }}
{{- $namesByNamespace := dict }}
{{- range $secrets }}
{{- $_ := set $namesByNamespace .namespace (append (get $namesByNamespace .namespace | default list) .name | uniq) }}
{{- end }}
{{- $name := print .Release.Name "-secrets" }}
{{- range $namespace, $names := $namesByNamespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
rules:
  - { apiGroups: [''], resources: [secrets], resourceNames: {{ toJson $names }}, verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }} }
subjects:
  {{- range list "controller" "node" }}
  - { kind: ServiceAccount, name: {{ $.Release.Name }}-{{ . }}, namespace: {{ quote $.Release.Namespace }} }
  {{- end }}
{{- end }}
