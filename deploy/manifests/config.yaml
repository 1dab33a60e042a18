# Rendered from charts/cephlet/templates/config.yaml by `npm run manifests`.
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: cephlet-config
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: config
data:
  config.json: |
    [
      {
        "cephFS": {
          "subvolumeGroup": "csi"
        },
        "clusterID": "ceph",
        "monitors": [
          "mon-a.example:3300"
        ]
      }
    ]
