# Rendered from charts/cephlet/templates/node/plugin.yaml by `npm run manifests`.
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cephlet-node
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: node
spec:
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 25%
  selector:
    matchLabels:
      app.kubernetes.io/name: cephlet
      app.kubernetes.io/instance: "cephlet"
      app.kubernetes.io/component: node
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cephlet
        app.kubernetes.io/instance: "cephlet"
        app.kubernetes.io/component: node
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-node-critical
      tolerations:
      - operator: Exists
      serviceAccountName: cephlet-node
      # It must reach Ceph wherever the engine does.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      initContainers:
        - name: cephfs
          image: localhost/cephlet:0.1.0
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests:
              cpu: 20m
              memory: 128Mi
          securityContext:
            privileged: true
          # As an init container that keeps running, it starts before the sidecars, which give up on it after 30 s, and stops last.
          restartPolicy: Always
          ports:
            - { name: cephfs-health, containerPort: 9819 }
          startupProbe:
            httpGet: { path: /healthz, port: 9819 }
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: 9819 }
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 4
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
          args:
            - csi
            - --type=cephfs
            - --drivername=cephfs.csi.cephlet
            - --endpoint=unix:///csi/csi.sock
            - --config=/etc/cephlet/config/config.json
            - "--instanceid=default"
            - --health-port=9819
            - --log-level=info
            - --nodeserver
            - --nodeid=$(NODE_NAME)
            - --state-dir=/var/lib/cephlet
            - --kubernetes
          volumeMounts:
            - { name: cephfs-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            - { name: dev, mountPath: /dev }
            - { name: state, mountPath: /var/lib/cephlet, mountPropagation: Bidirectional }
            - { name: plugins, mountPath: /var/lib/kubelet/plugins, mountPropagation: Bidirectional }
            - { name: pods, mountPath: /var/lib/kubelet/pods, mountPropagation: Bidirectional }
        - name: rbd
          image: localhost/cephlet:0.1.0
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests:
              cpu: 20m
              memory: 128Mi
          securityContext:
            privileged: true
          # As an init container that keeps running, it starts before the sidecars, which give up on it after 30 s, and stops last.
          restartPolicy: Always
          ports:
            - { name: rbd-health, containerPort: 9818 }
          startupProbe:
            httpGet: { path: /healthz, port: 9818 }
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: 9818 }
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 4
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
          args:
            - csi
            - --type=rbd
            - --drivername=rbd.csi.cephlet
            - --endpoint=unix:///csi/csi.sock
            - --config=/etc/cephlet/config/config.json
            - "--instanceid=default"
            - --health-port=9818
            - --log-level=info
            - --nodeserver
            - --nodeid=$(NODE_NAME)
            - --state-dir=/var/lib/cephlet
            - --kubernetes
          volumeMounts:
            - { name: rbd-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            - { name: dev, mountPath: /dev }
            - { name: state, mountPath: /var/lib/cephlet, mountPropagation: Bidirectional }
            - { name: plugins, mountPath: /var/lib/kubelet/plugins, mountPropagation: Bidirectional }
            - { name: pods, mountPath: /var/lib/kubelet/pods, mountPropagation: Bidirectional }
      containers:
        - name: cephfs-registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.1
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            # SELinux would keep an ordinary container from a privileged one's socket.
            seLinuxOptions: { type: spc_t }
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/cephfs.csi.cephlet/csi.sock
            - --timeout=30s
          volumeMounts:
            - { name: cephfs-socket, mountPath: /csi }
            - { name: registration, mountPath: /registration }
        - name: rbd-registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.1
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            # SELinux would keep an ordinary container from a privileged one's socket.
            seLinuxOptions: { type: spc_t }
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/rbd.csi.cephlet/csi.sock
            - --timeout=30s
          volumeMounts:
            - { name: rbd-socket, mountPath: /csi }
            - { name: registration, mountPath: /registration }
      volumes:
        - name: config
          configMap: { name: cephlet-config }
        - name: dev
          hostPath: { path: /dev, type: Directory }
        - name: state
          hostPath: { path: /var/lib/cephlet, type: DirectoryOrCreate }
        - name: plugins
          hostPath: { path: /var/lib/kubelet/plugins, type: Directory }
        - name: pods
          hostPath: { path: /var/lib/kubelet/pods, type: Directory }
        - name: registration
          hostPath: { path: /var/lib/kubelet/plugins_registry, type: Directory }
        - name: cephfs-socket
          hostPath: { path: /var/lib/kubelet/plugins/cephfs.csi.cephlet, type: DirectoryOrCreate }
        - name: rbd-socket
          hostPath: { path: /var/lib/kubelet/plugins/rbd.csi.cephlet, type: DirectoryOrCreate }
