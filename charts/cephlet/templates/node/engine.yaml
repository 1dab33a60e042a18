{{- $engine := .Values.engine }}
{{- $plugins := print .Values.kubeletDir "/plugins" -}}
apiVersion: apps/v1
kind: DaemonSet
{{ include "cephlet.metadata" (list . "engine") }}
spec:
  # The new engine takes the volumes from the old one, so both must run at once. That rules out host ports.
  updateStrategy:
    rollingUpdate:
      maxSurge: {{ $engine.maxSurge }}
      maxUnavailable: 0
  {{- include "cephlet.pod" (list . "engine" .Values.node) | nindent 2 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ int $engine.terminationGracePeriodSeconds }}
      # Ceph knows a client by its address, which has to outlast this pod.
      hostNetwork: true
      # FUSE does not pass on a caller's groups and capabilities, which the rules for set-id bits need. /proc has them.
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: engine
          {{- include "cephlet.container" (list . "cephlet" $engine.resources) | nindent 10 }}
          securityContext:
            privileged: true
          args:
            - engine
            - --state-dir={{ $engine.stateDir }}
            - --workers={{ $engine.workers }}
            - --linger
            - --ready-file=/tmp/ready
            - --log-level={{ .Values.logLevel }}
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
            - { name: state, mountPath: {{ $engine.stateDir }}, mountPropagation: Bidirectional }
            - { name: plugins, mountPath: {{ $plugins }}, mountPropagation: Bidirectional }
      volumes:
        - name: dev
          hostPath: { path: /dev, type: Directory }
        - name: sys
          hostPath: { path: /sys, type: Directory }
        - name: modules
          hostPath: { path: {{ $engine.kernelModulesDir }} }
        - name: state
          hostPath: { path: {{ $engine.stateDir }}, type: DirectoryOrCreate }
        - name: plugins
          hostPath: { path: {{ $plugins }}, type: Directory }
