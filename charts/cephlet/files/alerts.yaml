# Prometheus rules. Both drivers on a node report its one engine, so those rules take the maximum by node.
groups:
  - name: cephlet
    rules:
      - alert: CephletEngineDown
        expr: max by (node) (cephlet_engine_up) == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The cephlet engine on {{ $labels.node }} does not answer.
          description: No volume can be staged on the node, and those it has may be stalled. Check its engine pod.

      - alert: CephletWorkerRestarted
        expr: max by (node) (increase(cephlet_engine_worker_restarts_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A cephlet worker on {{ $labels.node }} died or hung, and was replaced.
          description: Its volumes paused, and CephFS data that was not synced may be lost. The engine's log has the cause.

      - alert: CephletVolumeUnavailable
        expr: max by (node, volume_id, pvc_namespace, pvc, state) (cephlet_volume_state{state=~"fenced|dead"}) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.pvc_namespace }}/{{ $labels.pvc }} is {{ $labels.state }} on {{ $labels.node }}.'
          description: Its I/O fails or hangs. The claim's Events have the cause. Restart the pods that use it there.

      - alert: CephletVolumeStalled
        expr: max by (node, volume_id, pvc_namespace, pvc) (cephlet_volume_state{state=~"recovering|unknown"}) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.pvc_namespace }}/{{ $labels.pvc }} is stalled on {{ $labels.node }}.'
          description: Its I/O waits. Run "cephlet status" in the node's engine pod to see for what.

      - alert: CephletVolumeDataLost
        expr: max by (node, volume_id, pvc_namespace, pvc) (max_over_time(cephlet_volume_data_lost[5m])) == 1
        labels: { severity: critical }
        annotations:
          summary: Files of {{ $labels.pvc_namespace }}/{{ $labels.pvc }} lost unsynced data or locks on {{ $labels.node }}.
          description: The application gets an error from those files until it opens them again.

      - alert: CephletVolumeErrors
        expr: sum by (node, volume_id, pvc_namespace, pvc) (increase(cephlet_volume_errors_total[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Requests to {{ $labels.pvc_namespace }}/{{ $labels.pvc }} fail on {{ $labels.node }}.
          description: The volume may be full, fenced or evicted. Check the claim's Events and the engine's log.

      - alert: CephletVolumeSlowRequests
        expr: max by (node, volume_id, pvc_namespace, pvc) (cephlet_volume_slow_requests) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Requests to {{ $labels.pvc_namespace }}/{{ $labels.pvc }} are waiting on {{ $labels.node }}.
          description: Check "ceph health detail", and that the node reaches every OSD and MDS.

      - alert: CephletVolumeLatencyHigh
        expr: |-
          histogram_quantile(0.99, sum by (node, volume_id, pvc_namespace, pvc, le) (
            rate(cephlet_volume_latency_seconds_bucket{operation=~"read|write"}[5m])
          )) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Reads and writes of {{ $labels.pvc_namespace }}/{{ $labels.pvc }} are slow on {{ $labels.node }}.
          description: More than 1% take over a second. Check Ceph's load, the network and the engine's CPU.

      # ABORTED is how a clone that is under way, or a volume that is busy, asks its caller to try again.
      - alert: CephletCsiCallsFailing
        expr: |-
          sum by (driver, node, method) (rate(cephlet_csi_calls_total{code!~"OK|ABORTED"}[10m]))
            / sum by (driver, node, method) (rate(cephlet_csi_calls_total{code!="ABORTED"}[10m])) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Most {{ $labels.method }} calls to {{ $labels.driver }} fail.
          description: The Events of the claims and pods concerned, and the driver's log, have the cause.

      - alert: CephletScrapeFailing
        expr: up{job="cephlet"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Prometheus cannot scrape cephlet at {{ $labels.instance }}.
          description: No other alert can fire for that driver or its volumes. Check its pod and the node's firewall.
