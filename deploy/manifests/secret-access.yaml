# Rendered from charts/cephlet/templates/secret-access.yaml by `npm run manifests`.
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cephlet-secrets
  namespace: "cephlet"
rules:
  - { apiGroups: [''], resources: [secrets], resourceNames: ["cephlet-ceph"], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cephlet-secrets
  namespace: "cephlet"
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: cephlet-secrets }
subjects:
  - { kind: ServiceAccount, name: cephlet-controller, namespace: "cephlet" }
  - { kind: ServiceAccount, name: cephlet-node, namespace: "cephlet" }
