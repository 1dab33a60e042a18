apiVersion: v2
name: cephlet
description: A CSI driver for Ceph RBD and CephFS, whose mounts outlive restarts and upgrades
type: application
version: 0.1.0
appVersion: 0.1.0
# The drivers are init containers that keep running, which needs 1.29.
kubeVersion: '>=1.29.0-0'
keywords: [ceph, csi, rbd, cephfs, storage]
