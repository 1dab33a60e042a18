{{- $name := print .Release.Name "-controller" -}}
{{ include "cephlet.account" (list . "controller") }}
rules:
  - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [''], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
  - { apiGroups: [''], resources: [persistentvolumeclaims/status], verbs: [patch] }
  - { apiGroups: [''], resources: [events], verbs: [create, patch] }
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, volumeattachments, volumeattributesclasses]
    verbs: [get, list, watch]
  {{- if or .Values.controller.attacher .Values.rbd.domainLabels }}
  - { apiGroups: [''], resources: [nodes], verbs: [get, list, watch] }
  - { apiGroups: [storage.k8s.io], resources: [csinodes], verbs: [get, list, watch] }
  {{- end }}
  {{- if .Values.controller.attacher }}
  - { apiGroups: [storage.k8s.io], resources: [volumeattachments, volumeattachments/status], verbs: [patch] }
  {{- end }}
  {{- if include "cephlet.snapshots" . }}
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch] }
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "cephlet.metadata" (list . "controller") }}
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "cephlet.metadata" (list . "controller") }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }} }
subjects:
  - { kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }} }
