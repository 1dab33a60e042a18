# A snapshot of the claim in shared.yaml, served read-only without being copied.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: shared-snapshot
spec:
  volumeSnapshotClassName: cephlet-cephfs
  source: { persistentVolumeClaimName: shared }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shared-then
spec:
  storageClassName: cephlet-cephfs
  accessModes: [ReadOnlyMany]
  resources:
    requests: { storage: 1Gi }
  dataSource: { apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: shared-snapshot }
