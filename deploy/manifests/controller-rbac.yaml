# Rendered from charts/cephlet/templates/controller/rbac.yaml by `npm run manifests`.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cephlet-controller
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: controller
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cephlet-controller
rules:
  - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [''], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
  - { apiGroups: [''], resources: [persistentvolumeclaims/status], verbs: [patch] }
  - { apiGroups: [''], resources: [events], verbs: [create, patch] }
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, volumeattachments, volumeattributesclasses]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cephlet-controller
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cephlet-controller }
subjects:
  - { kind: ServiceAccount, name: cephlet-controller, namespace: "cephlet" }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cephlet-controller
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: controller
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cephlet-controller
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: controller
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: cephlet-controller }
subjects:
  - { kind: ServiceAccount, name: cephlet-controller, namespace: "cephlet" }
