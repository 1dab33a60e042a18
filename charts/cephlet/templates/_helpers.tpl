{{/* A helper that needs more than the root context takes a list that starts with it. */}}

{{/* The enabled drivers' values, keyed by type, for `fromYaml`. Each gains `secret`, its Secret's name or "". */}}
{{- define "cephlet.drivers" -}}
{{- $drivers := dict }}
{{- $shared := .Values.ceph.existingSecret | default (.Values.ceph.userKey | empty | ternary "" (print .Release.Name "-ceph")) }}
{{- range $type := list "rbd" "cephfs" }}
{{- $driver := deepCopy (get $.Values $type) }}
{{- if $driver.enabled }}
{{- $_ := set $drivers $type (set $driver "secret" ($driver.existingSecret | default $shared)) }}
{{- end }}
{{- end }}
{{- toYaml $drivers }}
{{- end }}

{{/* Not empty when snapshots are on. */}}
{{- define "cephlet.snapshots" -}}
{{- $choice := toString .Values.controller.snapshotter }}
{{- if or (eq $choice "true") (and (eq $choice "auto") (.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1")) }}on{{ end }}
{{- end }}

{{/* (root, component) */}}
{{- define "cephlet.labels" -}}
app.kubernetes.io/name: cephlet
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* (root, component): the metadata of an object in the release's namespace. */}}
{{- define "cephlet.metadata" -}}
metadata:
  name: {{ (first .).Release.Name }}-{{ last . }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels:
    {{- include "cephlet.labels" . | nindent 4 }}
{{- end }}

{{/* (root, component, labels): the same with more labels, by which Prometheus or Grafana finds the object. */}}
{{- define "cephlet.monitoringMetadata" -}}
{{ include "cephlet.metadata" (slice . 0 2) }}
    {{- with last . }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{/* (root, component, the values that place it): a workload's selector, and its pod up to the containers. */}}
{{- define "cephlet.pod" -}}
{{- $values := (first .).Values }}
{{- $labels := include "cephlet.labels" (slice . 0 2) -}}
selector:
  matchLabels:
    {{- $labels | nindent 4 }}
template:
  metadata:
    labels:
      {{- $labels | nindent 6 }}
    {{- with $values.podAnnotations }}
    annotations:
      {{- toYaml . | nindent 6 }}
    {{- end }}
  spec:
    {{- range $field, $value := pick (last .) "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
    {{- if $value }}
    {{- dict $field $value | toYaml | nindent 4 }}
    {{- end }}
    {{- end }}
    {{- with $values.imagePullSecrets }}
    imagePullSecrets:
      {{- range . }}
      - name: {{ quote . }}
      {{- end }}
    {{- end }}
{{- end }}

{{/* (root, a key of .Values.images, resources) */}}
{{- define "cephlet.container" -}}
{{- $root := first . }}
{{- $image := get $root.Values.images (index . 1) -}}
image: {{ $root.Values.imageRegistry | default $image.registry }}/{{ $image.repository }}:{{ $image.tag | default $root.Chart.AppVersion }}
imagePullPolicy: {{ $root.Values.imagePullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
resources:
  {{- toYaml (last .) | nindent 2 }}
{{- end }}

{{- define "cephlet.unprivileged" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}

{{/* (root, type, the driver's values, what to add to its ports): a driver container's ports, probes and environment,
then the flags that both services take. The caller goes on with its own. */}}
{{- define "cephlet.driver" -}}
{{- $values := (first .).Values }}
{{- $driver := index . 2 }}
{{- $healthPort := add $driver.healthPort (last .) }}
{{- $metricsPort := add $driver.metricsPort (last .) -}}
# As an init container that keeps running, it starts before the sidecars, which give up on it after 30 s, and stops last.
restartPolicy: Always
ports:
  - { name: {{ index . 1 }}-health, containerPort: {{ $healthPort }} }
  {{- if $values.metrics.enabled }}
  - { name: {{ index . 1 }}-metrics, containerPort: {{ $metricsPort }} }
  {{- end }}
startupProbe:
  httpGet: { path: /healthz, port: {{ $healthPort }} }
  periodSeconds: 2
  timeoutSeconds: 10
  failureThreshold: 150
livenessProbe:
  httpGet: { path: /healthz, port: {{ $healthPort }} }
  periodSeconds: 30
  timeoutSeconds: 20
  failureThreshold: 4
env:
  - name: NODE_NAME
    valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
  - name: POD_IP
    valueFrom: { fieldRef: { fieldPath: status.podIP } }
args:
  - csi
  - --type={{ index . 1 }}
  - --drivername={{ $driver.driverName }}
  - --endpoint=unix:///csi/csi.sock
  - --config=/etc/cephlet/config/config.json
  - {{ print "--instanceid=" $values.instanceID | quote }}
  - --health-port={{ $healthPort }}
  {{- if $values.metrics.enabled }}
  - --metricsport={{ $metricsPort }}
  {{- end }}
  - --log-level={{ $values.logLevel }}
  {{- with $driver.domainLabels }}
  - --domainlabels={{ join "," . }}
  {{- end }}
{{- end }}

{{/* (root, component): a service account, bound to the ClusterRole of the same name, whose rules the caller appends. */}}
{{- define "cephlet.account" -}}
{{- $name := print (first .).Release.Name "-" (last .) -}}
apiVersion: v1
kind: ServiceAccount
{{ include "cephlet.metadata" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }} }
subjects:
  - { kind: ServiceAccount, name: {{ $name }}, namespace: {{ (first .).Release.Namespace | quote }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
{{- end }}
