ceph:
  # The monitors, such as [10.0.0.1:3300, 10.0.0.2:3300]. Required.
  monitors: []
  # The cephx user, without "client.", and its key. The chart keeps them in a Secret.
  userID: ''
  userKey: ''
  # Instead of those two: a Secret in the release's namespace that has the keys userID and userKey.
  existingSecret: ''
  # A name for the cluster, which becomes part of every volume's handle. Never change it once volumes exist.
  clusterID: ceph
  # More clusters for StorageClasses of your own, as entries of ceph-csi's config.json.
  extraClusters: []
  # Other names that volume handles have for these clusters and their pools, as entries of ceph-csi's cluster-mapping.json.
  clusterMapping: []
  # More Secrets that the driver may read, as { namespace, name }: those that your own classes and volumes name.
  extraSecrets: []

rbd:
  enabled: true
  # Use rbd.csi.ceph.com to serve the volumes that ceph-csi made.
  driverName: rbd.csi.cephlet
  # A Secret with a key for RBD alone, in place of the one above.
  existingSecret: ''
  # The RADOS namespace of the images and their journal.
  radosNamespace: ''
  # Node labels to report as topology, for the topologyConstrainedPools parameter.
  domainLabels: []
  # The port of the driver's probes. The node plugin takes it on the node's own address.
  healthPort: 9818
  # The port of its metrics, likewise, with metrics.enabled.
  metricsPort: 9838
  storageClass:
    create: true
    name: cephlet-rbd
    # Whether claims that name no class get this one.
    default: false
    reclaimPolicy: Delete
    # Use WaitForFirstConsumer with topology.
    volumeBindingMode: Immediate
    mountOptions: []
    # The class's parameters, to which the chart adds clusterID and the Secret. Kubernetes forbids changing them.
    parameters:
      pool: rbd
      csi.storage.k8s.io/fstype: ext4
  # Made only when snapshots are on: see controller.snapshotter.
  snapshotClass:
    create: true
    name: cephlet-rbd
    default: false
    deletionPolicy: Delete

# The keys that rbd has too mean the same here.
cephfs:
  enabled: true
  driverName: cephfs.csi.cephlet
  existingSecret: ''
  # The subvolume group of the volumes. It must exist already.
  subvolumeGroup: csi
  healthPort: 9819
  metricsPort: 9839
  storageClass:
    create: true
    name: cephlet-cephfs
    default: false
    reclaimPolicy: Delete
    volumeBindingMode: Immediate
    mountOptions: []
    parameters:
      fsName: cephfs
  snapshotClass:
    create: true
    name: cephlet-cephfs
    default: false
    deletionPolicy: Delete

# The suffix of the journal's objects in Ceph. When taking over from ceph-csi, use its --instanceid.
instanceID: default
# A name for this Kubernetes cluster, recorded on its volumes and snapshots.
clusterName: ''
# debug, info, warn or error.
logLevel: info
# The kubelet's --root-dir.
kubeletDir: /var/lib/kubelet
# Annotations for every pod.
podAnnotations: {}

# When set, replaces the registry of every image below.
imageRegistry: ''
imagePullPolicy: IfNotPresent
# The names of Secrets to pull images with.
imagePullSecrets: []
images:
  # No image is published: build it and put it in a registry of yours. An empty tag means the chart's appVersion.
  cephlet: { registry: localhost, repository: cephlet, tag: '' }
  provisioner: { registry: registry.k8s.io, repository: sig-storage/csi-provisioner, tag: v6.4.1 }
  resizer: { registry: registry.k8s.io, repository: sig-storage/csi-resizer, tag: v2.3.1 }
  snapshotter: { registry: registry.k8s.io, repository: sig-storage/csi-snapshotter, tag: v8.7.1 }
  attacher: { registry: registry.k8s.io, repository: sig-storage/csi-attacher, tag: v4.12.0 }
  registrar: { registry: registry.k8s.io, repository: sig-storage/csi-node-driver-registrar, tag: v2.18.1 }

controller:
  replicas: 2
  # Runs the attacher, and sets attachRequired on the CSIDrivers. Single writers are enforced without it.
  # Kubernetes forbids changing attachRequired: delete the CSIDrivers before an upgrade that changes this.
  attacher: false
  # true, false, or auto: on when the cluster has the VolumeSnapshot CRDs.
  snapshotter: auto
  # How long a sidecar waits for one call.
  timeout: 150s
  leaderElection: { leaseDuration: 15s, renewDeadline: 10s, retryPeriod: 5s }
  # For clusters whose pod network cannot reach Ceph. The controller then takes each driver's ports plus 10.
  hostNetwork: false
  priorityClassName: system-cluster-critical
  nodeSelector: { kubernetes.io/os: linux }
  tolerations: []
  # When empty, the replicas prefer different nodes.
  affinity: {}
  # For each driver's container.
  resources:
    requests: { cpu: 20m, memory: 128Mi }
    limits: { memory: 512Mi }

# The node plugin. The engine runs on the same nodes, with the same priority.
node:
  priorityClassName: system-node-critical
  nodeSelector: { kubernetes.io/os: linux }
  tolerations: [{ operator: Exists }]
  affinity: {}
  # How many nodes have their plugin replaced at a time. Mounted volumes do not notice.
  maxUnavailable: 25%
  # For each driver's container. Checking a large file system takes memory, so there is no limit.
  resources:
    requests: { cpu: 20m, memory: 128Mi }

engine:
  # The node's directory for the engine's socket and records. Never change it while volumes are mounted.
  stateDir: /var/lib/cephlet
  # Where the node keeps its kernel modules. The engine loads nbd from there.
  kernelModulesDir: /lib/modules
  # How many worker processes share the node's volumes. Each can use one core.
  workers: 1
  # How many nodes have their engine replaced at a time. The new pod starts beside the old one.
  maxSurge: 1
  # How long a deleted engine goes on serving its volumes while no successor has taken them.
  terminationGracePeriodSeconds: 3600
  # Set no memory limit: reaching it would stop every volume on the node.
  resources:
    requests: { cpu: 100m, memory: 256Mi }

metrics:
  # Has the controller and the node plugin serve /metrics on each driver's metricsPort, to anyone who can reach it.
  enabled: false
  # These two need the Prometheus Operator. `labels` are for your Prometheus's selectors, such as { release: prometheus }.
  podMonitor:
    create: false
    labels: {}
    interval: 30s
  rules:
    create: false
    labels: {}
  # A ConfigMap with a Grafana dashboard. The label is the one that Grafana's dashboard sidecar looks for.
  dashboard:
    create: false
    labels: { grafana_dashboard: '1' }

sidecars:
  # For each sidecar's container.
  resources:
    requests: { cpu: 10m, memory: 32Mi }
    limits: { memory: 512Mi }
