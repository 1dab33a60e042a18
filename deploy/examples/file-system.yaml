# An RBD image with ext4, for one node at a time. To grow it, raise the request.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: file-system
spec:
  storageClassName: cephlet-rbd
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
---
apiVersion: v1
kind: Pod
metadata:
  name: file-system
spec:
  containers:
    - name: shell
      image: docker.io/library/busybox:1.37
      command: [sleep, infinity]
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: file-system }
