# Rendered from charts/cephlet/templates/classes.yaml by `npm run manifests`.
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "cephlet-cephfs"
provisioner: cephfs.csi.cephlet
allowVolumeExpansion: true
reclaimPolicy: Delete
volumeBindingMode: Immediate
parameters:
  clusterID: ceph
  csi.storage.k8s.io/controller-expand-secret-name: cephlet-ceph
  csi.storage.k8s.io/controller-expand-secret-namespace: cephlet
  csi.storage.k8s.io/controller-publish-secret-name: cephlet-ceph
  csi.storage.k8s.io/controller-publish-secret-namespace: cephlet
  csi.storage.k8s.io/node-stage-secret-name: cephlet-ceph
  csi.storage.k8s.io/node-stage-secret-namespace: cephlet
  csi.storage.k8s.io/provisioner-secret-name: cephlet-ceph
  csi.storage.k8s.io/provisioner-secret-namespace: cephlet
  fsName: cephfs
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "cephlet-rbd"
provisioner: rbd.csi.cephlet
allowVolumeExpansion: true
reclaimPolicy: Delete
volumeBindingMode: Immediate
parameters:
  clusterID: ceph
  csi.storage.k8s.io/controller-expand-secret-name: cephlet-ceph
  csi.storage.k8s.io/controller-expand-secret-namespace: cephlet
  csi.storage.k8s.io/controller-publish-secret-name: cephlet-ceph
  csi.storage.k8s.io/controller-publish-secret-namespace: cephlet
  csi.storage.k8s.io/fstype: ext4
  csi.storage.k8s.io/node-stage-secret-name: cephlet-ceph
  csi.storage.k8s.io/node-stage-secret-namespace: cephlet
  csi.storage.k8s.io/provisioner-secret-name: cephlet-ceph
  csi.storage.k8s.io/provisioner-secret-namespace: cephlet
  pool: rbd
