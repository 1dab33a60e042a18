{{- $controller := .Values.controller }}
{{- $drivers := include "cephlet.drivers" . | fromYaml }}
{{- $sidecars := dict "provisioner" (list "--extra-create-metadata" "--immediate-topology=false") }}
{{- $_ := set $sidecars "resizer" (list "--handle-volume-inuse-error=false") }}
{{- if include "cephlet.snapshots" . }}
{{- $_ := set $sidecars "snapshotter" (list "--extra-create-metadata" "--feature-gates=CSIVolumeGroupSnapshot=false") }}
{{- end }}
{{- if $controller.attacher }}
{{- $_ := set $sidecars "attacher" list }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
{{ include "cephlet.metadata" (list . "controller") }}
spec:
  replicas: {{ $controller.replicas }}
  {{- if $controller.hostNetwork }}
  # Two of these pods cannot share a node's ports, so an old one has to make room.
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  {{- end }}
  {{- include "cephlet.pod" (list . "controller" $controller) | nindent 2 }}
      {{- if not $controller.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "cephlet.labels" (list . "controller") | nindent 20 }}
      {{- end }}
      {{- if $controller.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      serviceAccountName: {{ .Release.Name }}-controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        {{- range $type, $driver := $drivers }}
        - name: {{ $type }}
          {{- include "cephlet.container" (list $ "cephlet" $controller.resources) | nindent 10 }}
          {{- include "cephlet.unprivileged" $ | nindent 10 }}
          {{- include "cephlet.driver" (list $ $type $driver (ternary 10 0 $controller.hostNetwork)) | nindent 10 }}
            - --controllerserver
            {{- if $controller.attacher }}
            - --kubernetes
            {{- end }}
            {{- with $.Values.clusterName }}
            - {{ print "--clustername=" . | quote }}
            {{- end }}
            {{- if $driver.secret }}
            - --secret-dir=/etc/cephlet/key
            {{- end }}
          volumeMounts:
            - { name: {{ $type }}-socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cephlet/config, readOnly: true }
            {{- if $driver.secret }}
            - { name: {{ $type }}-key, mountPath: /etc/cephlet/key, readOnly: true }
            {{- end }}
        {{- end }}
      containers:
        {{- range $type, $driver := $drivers }}
        {{- range $sidecar, $flags := $sidecars }}
        - name: {{ $type }}-{{ $sidecar }}
          {{- include "cephlet.container" (list $ $sidecar $.Values.sidecars.resources) | nindent 10 }}
          {{- include "cephlet.unprivileged" $ | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout={{ $controller.timeout }}
            - --retry-interval-max=30s
            - --leader-election
            - --leader-election-lease-duration={{ $controller.leaderElection.leaseDuration }}
            - --leader-election-renew-deadline={{ $controller.leaderElection.renewDeadline }}
            - --leader-election-retry-period={{ $controller.leaderElection.retryPeriod }}
            {{- range $flags }}
            - {{ . }}
            {{- end }}
            {{- if and (eq $type "rbd") (has $sidecar (list "provisioner" "attacher")) }}
            - --default-fstype=ext4
            {{- end }}
          volumeMounts:
            - { name: {{ $type }}-socket, mountPath: /csi }
        {{- end }}
        {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ .Release.Name }}-config }
        {{- range $type, $driver := $drivers }}
        - name: {{ $type }}-socket
          emptyDir: { medium: Memory }
        {{- if $driver.secret }}
        - name: {{ $type }}-key
          secret: { secretName: {{ quote $driver.secret }}, defaultMode: 288 } # 0440
        {{- end }}
        {{- end }}
