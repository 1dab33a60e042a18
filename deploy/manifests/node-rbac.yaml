# Rendered from charts/cephlet/templates/node/rbac.yaml by `npm run manifests`.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cephlet-node
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: node
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cephlet-node
rules:
  # Labels for topology, and the out-of-service taint.
  - { apiGroups: [''], resources: [nodes], verbs: [get] }
  # A volume's claim, for Events, and the name of its Secret, to attach it again.
  - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list] }
  - { apiGroups: [''], resources: [events], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cephlet-node
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cephlet-node }
subjects:
  - { kind: ServiceAccount, name: cephlet-node, namespace: "cephlet" }
