# An RBD image that exists already. The driver never formats, resizes or deletes it.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: static
spec:
  accessModes: [ReadWriteOnce]
  capacity: { storage: 1Gi }
  persistentVolumeReclaimPolicy: Retain
  csi:
    driver: rbd.csi.cephlet
    volumeHandle: name-of-the-image
    fsType: ext4
    volumeAttributes: { clusterID: ceph, pool: rbd, staticVolume: 'true' }
    nodeStageSecretRef: { namespace: cephlet, name: cephlet-ceph }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: static
spec:
  storageClassName: ''
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
  volumeName: static
