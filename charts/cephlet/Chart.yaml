apiVersion: v2
name: cephlet
description: A CSI driver for Ceph RBD and CephFS, whose mounts outlive restarts and upgrades
type: application
version: 0.1.0
appVersion: 0.1.0
# An engine is upgraded through a DaemonSet's surge, which is stable from 1.25 on.
kubeVersion: '>=1.25.0-0'
keywords: [ceph, csi, rbd, cephfs, storage]
