# A snapshot of the claim in file-system.yaml, and a new claim restored from it.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: file-system-snapshot
spec:
  volumeSnapshotClassName: cephlet-rbd
  source: { persistentVolumeClaimName: file-system }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: restored
spec:
  storageClassName: cephlet-rbd
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
  dataSource: { apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: file-system-snapshot }
