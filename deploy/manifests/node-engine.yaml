# Rendered from charts/cephlet/templates/node/engine.yaml by `npm run manifests`.
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cephlet-engine
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: engine
spec:
  # The new engine takes the volumes from the old one, so both must run at once. That rules out host ports.
  updateStrategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: cephlet
      app.kubernetes.io/instance: "cephlet"
      app.kubernetes.io/component: engine
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cephlet
        app.kubernetes.io/instance: "cephlet"
        app.kubernetes.io/component: engine
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-node-critical
      tolerations:
      - operator: Exists
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 3600
      # Ceph knows a client by its address, which has to outlast this pod.
      hostNetwork: true
      # FUSE does not pass on a caller's groups and capabilities, which the rules for set-id bits need. /proc has them.
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: engine
          image: localhost/cephlet:0.1.0
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests:
              cpu: 100m
              memory: 256Mi
          securityContext:
            privileged: true
          args:
            - engine
            - --state-dir=/var/lib/cephlet
            - --workers=1
            - --linger
            - --ready-file=/tmp/ready
            - --log-level=info
          # The file appears once this engine holds the volumes, and only then is the pod ready. No probe may kill it:
          # that would stop every volume on the node, and the engine restarts its own worker.
          startupProbe:
            exec: { command: [test, -f, /tmp/ready] }
            periodSeconds: 10
            timeoutSeconds: 60
            failureThreshold: 1000000
          volumeMounts:
            - { name: dev, mountPath: /dev }
            - { name: sys, mountPath: /sys }
            - { name: modules, mountPath: /lib/modules, readOnly: true }
            - { name: state, mountPath: /var/lib/cephlet, mountPropagation: Bidirectional }
            - { name: plugins, mountPath: /var/lib/kubelet/plugins, mountPropagation: Bidirectional }
      volumes:
        - name: dev
          hostPath: { path: /dev, type: Directory }
        - name: sys
          hostPath: { path: /sys, type: Directory }
        - name: modules
          hostPath: { path: /lib/modules }
        - name: state
          hostPath: { path: /var/lib/cephlet, type: DirectoryOrCreate }
        - name: plugins
          hostPath: { path: /var/lib/kubelet/plugins, type: Directory }
