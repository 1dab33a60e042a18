{{- $drivers := include "cephlet.drivers" . | fromYaml }}
{{- $kubelet := .Values.kubeletDir }}
{{- $state := .Values.engine.stateDir -}}
apiVersion: apps/v1
kind: DaemonSet
{{ include "cephlet.metadata" (list . "node") }}
spec:
  updateStrategy:
    rollingUpdate:
      maxUnavailable: {{ .Values.node.maxUnavailable }}
  {{- include "cephlet.pod" (list . "node" .Values.node) | nindent 2 }}
      serviceAccountName: {{ .Release.Name }}-node
      # It must reach Ceph wherever the engine does.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      initContainers:
        {{- range $type, $driver := $drivers }}
        - name: {{ $type }}
          {{- include "cephlet.container" (list $ "cephlet" $.Values.node.resources) | nindent 10 }}
          securityContext:
            privileged: true
          {{- include "cephlet.driver" (list $ $type $driver 0) | nindent 10 }}
            - --nodeserver
            - --nodeid=$(NODE_NAME)
            - --state-dir={{ $state }}
            - --kubernetes
          volumeMounts:
            - { name: {{ $type }}-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            - { name: dev, mountPath: /dev }
            - { name: state, mountPath: {{ $state }}, mountPropagation: Bidirectional }
            - { name: plugins, mountPath: {{ $kubelet }}/plugins, mountPropagation: Bidirectional }
            - { name: pods, mountPath: {{ $kubelet }}/pods, mountPropagation: Bidirectional }
        {{- end }}
      containers:
        {{- range $type, $driver := $drivers }}
        - name: {{ $type }}-registrar
          {{- include "cephlet.container" (list $ "registrar" $.Values.sidecars.resources) | nindent 10 }}
          {{- include "cephlet.unprivileged" $ | nindent 10 }}
            # SELinux would keep an ordinary container from a privileged one's socket.
            seLinuxOptions: { type: spc_t }
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path={{ $kubelet }}/plugins/{{ $driver.driverName }}/csi.sock
            - --timeout=30s
          volumeMounts:
            - { name: {{ $type }}-socket, mountPath: /csi }
            - { name: registration, mountPath: /registration }
        {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ .Release.Name }}-config }
        - name: dev
          hostPath: { path: /dev, type: Directory }
        - name: state
          hostPath: { path: {{ $state }}, type: DirectoryOrCreate }
        - name: plugins
          hostPath: { path: {{ $kubelet }}/plugins, type: Directory }
        - name: pods
          hostPath: { path: {{ $kubelet }}/pods, type: Directory }
        - name: registration
          hostPath: { path: {{ $kubelet }}/plugins_registry, type: Directory }
        {{- range $type, $driver := $drivers }}
        - name: {{ $type }}-socket
          hostPath: { path: {{ $kubelet }}/plugins/{{ $driver.driverName }}, type: DirectoryOrCreate }
        {{- end }}
