/** proto/csi.proto as the loader decodes it: absent strings, lists and maps are empty, and absent messages are null. */

export type Fields = Record<string, string>;

export type AccessMode =
  | 'SINGLE_NODE_WRITER'
  | 'SINGLE_NODE_READER_ONLY'
  | 'SINGLE_NODE_SINGLE_WRITER'
  | 'SINGLE_NODE_MULTI_WRITER'
  | 'MULTI_NODE_READER_ONLY'
  | 'MULTI_NODE_SINGLE_WRITER'
  | 'MULTI_NODE_MULTI_WRITER';

export interface VolumeCapability {
  block?: object;
  mount?: { fsType: string; mountFlags: string[] };
  /** A mode from a later version of the specification arrives as its number. */
  accessMode: { mode: AccessMode | 'UNKNOWN' | number } | null;
}

export interface CapacityRange {
  requiredBytes: number;
  limitBytes: number;
}

export interface ContentSource {
  snapshot?: { snapshotId: string };
  volume?: { volumeId: string };
}

export interface Topology {
  segments: Fields;
}

export interface TopologyRequirement {
  requisite: Topology[];
  preferred: Topology[];
}

export interface Volume {
  volumeId: string;
  capacityBytes: number;
  volumeContext: Fields;
  contentSource?: ContentSource | null;
  accessibleTopology?: Topology[];
}

export interface Snapshot {
  snapshotId: string;
  sourceVolumeId: string;
  sizeBytes: number;
  creationTime: { seconds: number; nanos: number };
  readyToUse: boolean;
}

export interface HealthEntry {
  status: 'DEGRADED' | 'INACCESSIBLE' | 'DATA_LOSS';
  reason: string;
  message: string;
}

export interface VolumeHealth {
  volumeId: string;
  healthStatuses: HealthEntry[];
}

interface VolumeUsage {
  unit: 'BYTES' | 'INODES';
  total: number;
  used?: number;
  available?: number;
}

export interface CreateVolumeRequest {
  name: string;
  capacityRange: CapacityRange | null;
  volumeCapabilities: VolumeCapability[];
  parameters: Fields;
  mutableParameters: Fields;
  secrets: Fields;
  volumeContentSource: ContentSource | null;
  accessibilityRequirements: TopologyRequirement | null;
}

export interface CreateSnapshotRequest {
  name: string;
  sourceVolumeId: string;
  parameters: Fields;
  secrets: Fields;
}

interface VolumeRequest {
  volumeId: string;
  secrets: Fields;
}

interface SnapshotRequest {
  snapshotId: string;
  secrets: Fields;
}

export interface PageRequest {
  maxEntries: number;
  startingToken: string;
}

export interface Page<T> {
  entries: T[];
  nextToken: string;
}

interface StageRequest extends VolumeRequest {
  stagingTargetPath: string;
  volumeCapability: VolumeCapability | null;
  volumeContext: Fields;
}

interface PublishRequest extends StageRequest {
  targetPath: string;
  readonly: boolean;
}

type Empty = object;
type Capabilities = { capabilities: object[] };

/** Each call's request and response. */
export interface IdentityCalls {
  GetPluginInfo: [Empty, { name: string; vendorVersion: string }];
  GetPluginCapabilities: [Empty, Capabilities];
  Probe: [Empty, { ready: { value: boolean } }];
}

export interface ControllerCalls {
  ControllerGetCapabilities: [Empty, Capabilities];
  CreateVolume: [CreateVolumeRequest, { volume: Volume }];
  DeleteVolume: [VolumeRequest, Empty];
  ControllerPublishVolume: [
    VolumeRequest & { nodeId: string; volumeCapability: VolumeCapability | null; volumeContext: Fields },
    Empty,
  ];
  ControllerUnpublishVolume: [VolumeRequest & { nodeId: string }, Empty];
  ControllerExpandVolume: [
    VolumeRequest & { capacityRange: CapacityRange | null; volumeCapability: VolumeCapability | null },
    { capacityBytes: number; nodeExpansionRequired: boolean },
  ];
  ValidateVolumeCapabilities: [
    VolumeRequest & { volumeCapabilities: VolumeCapability[]; volumeContext: Fields; parameters: Fields },
    { confirmed?: { volumeCapabilities: VolumeCapability[] }; message?: string },
  ];
  CreateSnapshot: [CreateSnapshotRequest, { snapshot: Snapshot }];
  DeleteSnapshot: [SnapshotRequest, Empty];
  GetSnapshot: [SnapshotRequest, { snapshot: Snapshot }];
  ListSnapshots: [PageRequest & SnapshotRequest & { sourceVolumeId: string }, Page<{ snapshot: Snapshot }>];
}

/** The controller's calls that need the driver's own key. */
export interface InventoryCalls {
  ControllerGetVolume: [{ volumeId: string }, { volume: Volume; status: Empty }];
  ListVolumes: [PageRequest, Page<{ volume: Volume }>];
  GetCapacity: [
    { volumeCapabilities: VolumeCapability[]; parameters: Fields; accessibleTopology: Topology | null },
    { availableCapacity: number },
  ];
  ControllerGetVolumeHealth: [VolumeRequest, { volumeHealth: VolumeHealth }];
  ControllerListVolumeHealth: [PageRequest & { secrets: Fields }, Page<VolumeHealth>];
}

export interface NodeCalls {
  NodeGetCapabilities: [Empty, Capabilities];
  NodeGetInfo: [Empty, { nodeId: string; accessibleTopology?: Topology }];
  NodeStageVolume: [StageRequest, Empty];
  NodeUnstageVolume: [{ volumeId: string; stagingTargetPath: string }, Empty];
  NodePublishVolume: [PublishRequest, Empty];
  NodeUnpublishVolume: [{ volumeId: string; targetPath: string }, Empty];
  NodeExpandVolume: [
    { volumeId: string; volumePath: string; stagingTargetPath: string; capacityRange: CapacityRange | null },
    { capacityBytes: number },
  ];
  NodeGetVolumeStats: [{ volumeId: string; volumePath: string }, { usage: VolumeUsage[] }];
  NodeGetVolumeHealth: [
    { volumeId: string; volumePublishPath: string; stagingTargetPath: string },
    { volumeHealth: VolumeHealth },
  ];
  NodeGetStorageHealth: [Empty, { backendHealth: { status: string; reason: string; message: string }[] }];
}
