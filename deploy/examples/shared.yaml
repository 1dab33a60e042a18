# A CephFS subvolume, which pods on any number of nodes can write to.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shared
spec:
  storageClassName: cephlet-cephfs
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 1Gi }
---
apiVersion: v1
kind: Pod
metadata:
  name: shared
spec:
  containers:
    - name: shell
      image: docker.io/library/busybox:1.37
      command: [sleep, infinity]
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: shared }
