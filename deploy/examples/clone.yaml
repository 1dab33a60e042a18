# A copy of the claim in file-system.yaml.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: clone
spec:
  storageClassName: cephlet-rbd
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
  dataSource: { kind: PersistentVolumeClaim, name: file-system }
