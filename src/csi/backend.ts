import type { EngineClient, Labels } from '../engine/client.js';
import type { Access } from './capability.js';
import type { SizeRules } from './capacity.js';
import type { ClusterMapping } from './cluster-mapping.js';
import type { Session } from './connections.js';
import type { Entry, EntryFields, Journal, Kind } from './journal.js';
import type { Fields, Topology, TopologyRequirement } from './messages.js';
import type { Parameters } from './parameters.js';
import type { StagedVolume } from './staged-volumes.js';

/** All that differs between RBD and CephFS. The services, the journal and the order of steps are common to both. */
export interface Backend<S extends Store = Store> {
  readonly sizes: SizeRules;
  /** The least that a new, empty volume needs to be used in this way. */
  smallestSize?(access: Access): number;
  /** Whether a volume is a block device, which its node has to grow after the controller has. */
  readonly blockDevices: boolean;
  /** Why a volume cannot be used in this way, if it cannot. */
  objection(access: Access): string | undefined;
  /** Checks a StorageClass as far as that is possible without the cluster. */
  parseClass(parameters: Parameters, topology: TopologyRequirement | null): VolumeClass<S>;
  /** The pool or file system that a handle names, if it exists. */
  openStore(session: Session, location: number): Promise<S | undefined>;
  /** By name, for in-tree volumes. Only RBD has those. */
  openPool?(session: Session, name: string): Promise<S | undefined>;
  /** Where else a volume may be, after a failover. */
  readonly mapping?: ClusterMapping;
  /** Every pool or file system that might hold volumes. */
  locations(session: Session): Promise<number[]>;
  /** Checks a volume's context as far as that is possible without the cluster. */
  parseContext(context: Parameters): Stager<S>;
}

export interface VolumeClass<S extends Store> {
  /** From where its volumes can be reached, if not from everywhere. */
  topology?: Topology | undefined;
  /** Fails with INVALID_ARGUMENT if a pool, namespace, file system or group is missing. */
  open(session: Session): Promise<Provisioner<S>>;
}

export interface Provisioner<S extends Store> {
  store: S;
  /** The start of backing names, unless it is the default. */
  prefix: string | undefined;
  availableBytes(): Promise<number>;
  /** Last checks before anything is written. Returns what else the volume's journal entry is to hold. */
  prepare(volume: NewVolume<S>): Promise<EntryFields>;
  /** Returns what the finished entry is to hold besides. */
  create(entry: Entry, volume: NewVolume<S>): Promise<EntryFields>;
  /** The last steps, which either driver may have been stopped before, for a volume that exists. It is safe to repeat. */
  complete(entry: Entry, metadata: Fields): Promise<EntryFields>;
}

export interface NewVolume<S extends Store> {
  size: number;
  readOnly: boolean;
  source: Source<S> | undefined;
  metadata: Fields;
}

export interface Source<S extends Store> {
  kind: 'snapshot' | 'volume';
  store: S;
  entry: Entry;
  size: number;
}

/** A pool or a file system, for the length of one call. Removals succeed on anything half made or half removed. */
export interface Store {
  readonly volumes: Journal;
  readonly snapshots: Journal;
  /** Whether a retry goes on with a volume or snapshot that is not whole yet. If not, that is removed and another begun. */
  readonly resumable: boolean;
  inspectVolume(entry: Entry): Promise<StoredVolume | undefined>;
  /**
   * Whether a volume or snapshot that exists has all of its source. `half-made`: it has not, and was never handed out.
   * `damaged`: it has not, and may have been. A store that shows only whole copies needs no such check.
   */
  assessCopy?(kind: Kind, entry: Entry): Promise<CopyState>;
  /** Refuses what the metadata of an image or subvolume marks as encrypted or restricted. */
  refuseProtected(kind: Kind, entry: Entry): Promise<void>;
  /** Returns the new size. It never shrinks a volume. */
  growVolume(entry: Entry, size: number): Promise<number>;
  removeVolume(entry: Entry): Promise<void>;
  inspectSnapshot(entry: Entry): Promise<StoredSnapshot | undefined>;
  /** Like Provisioner's `prepare`. */
  prepareSnapshot(source: Entry): Promise<void>;
  createSnapshot(entry: Entry, source: Entry, metadata: Fields): Promise<EntryFields>;
  /** Like Provisioner's `complete`. */
  completeSnapshot(entry: Entry, metadata: Fields): Promise<EntryFields>;
  /** `kept` when volumes are still served from the snapshot. It goes with the last of them, and its entry too. */
  removeSnapshot(entry: Entry): Promise<'removed' | 'kept'>;
}

export type CopyState = 'whole' | 'half-made' | 'damaged';

export interface StoredVolume {
  /** Zero when unlimited. */
  size: number;
  /** Whether it is known to have started as a copy. */
  copied: boolean;
  /** The names of the pools that it is written to. */
  pools: string[];
  context: Fields;
}

export interface StoredSnapshot {
  /** Zero when unknown. */
  size: number;
  /** The size is that of its volume today, which may have grown since. */
  estimated?: boolean;
  createdAt: Date;
}

/**
 * Has the engine serve a volume, and mounts it on its staging path unless it is raw block. `found` is absent for a
 * static volume. It may be repeated, and replaces what it finds dead.
 */
export type Stager<S extends Store> = { stage(staging: Staging, found?: { store: S; entry: Entry }): Promise<void> };

export interface Staging {
  volume: StagedVolume;
  session: Session;
  engine: EngineClient;
  nodeId: string;
  labels: Labels;
  /** Records the block device that the engine gave, before anything is mounted from it. */
  onDevice(this: void, device: string): void;
  isOutOfService(node: string): Promise<boolean>;
  /** Whether the PersistentVolume has a multi-node access mode. If so, the volume's recorded context says it from now on. */
  learnMultiNode(): Promise<boolean>;
  /** Tells the volume's owner, through an Event on the claim. */
  warn(reason: string, message: string): void;
}
