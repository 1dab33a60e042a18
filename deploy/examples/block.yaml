# An RBD image as a raw device.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: block
spec:
  storageClassName: cephlet-rbd
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 1Gi }
  volumeMode: Block
---
apiVersion: v1
kind: Pod
metadata:
  name: block
spec:
  containers:
    - name: shell
      image: docker.io/library/busybox:1.37
      command: [sleep, infinity]
      volumeDevices:
        - { name: data, devicePath: /dev/data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: block }
