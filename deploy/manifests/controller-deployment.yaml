# Rendered from charts/cephlet/templates/controller/deployment.yaml by `npm run manifests`.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cephlet-controller
  namespace: "cephlet"
  labels:
    app.kubernetes.io/name: cephlet
    app.kubernetes.io/instance: "cephlet"
    app.kubernetes.io/component: controller
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: cephlet
      app.kubernetes.io/instance: "cephlet"
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cephlet
        app.kubernetes.io/instance: "cephlet"
        app.kubernetes.io/component: controller
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-cluster-critical
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: cephlet
                    app.kubernetes.io/instance: "cephlet"
                    app.kubernetes.io/component: controller
      serviceAccountName: cephlet-controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: cephfs
          image: localhost/cephlet:0.1.0
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 20m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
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
            - --controllerserver
            - --secret-dir=/etc/cephlet/key
          volumeMounts:
            - { name: cephfs-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            - { name: cephfs-key, mountPath: /etc/cephlet/key, readOnly: true }
        - name: rbd
          image: localhost/cephlet:0.1.0
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 20m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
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
            - --controllerserver
            - --secret-dir=/etc/cephlet/key
          volumeMounts:
            - { name: rbd-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            - { name: rbd-key, mountPath: /etc/cephlet/key, readOnly: true }
      containers:
        - name: cephfs-provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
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
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=150s
            - --retry-interval-max=30s
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --extra-create-metadata
            - --immediate-topology=false
          volumeMounts:
            - { name: cephfs-socket, mountPath: /csi }
        - name: cephfs-resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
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
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=150s
            - --retry-interval-max=30s
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --handle-volume-inuse-error=false
          volumeMounts:
            - { name: cephfs-socket, mountPath: /csi }
        - name: rbd-provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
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
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=150s
            - --retry-interval-max=30s
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --extra-create-metadata
            - --immediate-topology=false
            - --default-fstype=ext4
          volumeMounts:
            - { name: rbd-socket, mountPath: /csi }
        - name: rbd-resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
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
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=150s
            - --retry-interval-max=30s
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --handle-volume-inuse-error=false
          volumeMounts:
            - { name: rbd-socket, mountPath: /csi }
      volumes:
        - name: config
          configMap: { name: cephlet-config }
        - name: cephfs-socket
          emptyDir: { medium: Memory }
        - name: cephfs-key
          secret: { secretName: "cephlet-ceph", defaultMode: 288 } # 0440
        - name: rbd-socket
          emptyDir: { medium: Memory }
        - name: rbd-key
          secret: { secretName: "cephlet-ceph", defaultMode: 288 } # 0440
