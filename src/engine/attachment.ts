/** What a kind of volume implements to be served by the engine's worker. */
import type { RadosClient } from '../ceph/rados/index.js';
import type { Log } from '../ceph/support/log.js';
import type { CallOptions } from '../ceph/support/wait.js';
import type { AttachmentStatus, IoCounts, VolumeSpec } from './control/protocol.js';

export interface ClientLease {
  readonly client: RadosClient;
  /** The last release closes the client. Releasing twice is harmless. */
  release(): Promise<void>;
}

export interface AttachmentContext {
  readonly volumeId: string;
  /** Names the state directory's engine, and stays the same across restarts and handovers. */
  readonly engineId: string;
  readonly stateDirectory: string;
  readonly log: Log;
  /**
   * A client with the volume's newest credentials, never one that is known to be blocklisted. Volumes with the same
   * cluster, credentials and `group` share it, and a blocklisting hits them all. The default group is the kind's name.
   */
  connect(options?: CallOptions & { group?: string }): Promise<ClientLease>;
  /** Keeps the spec in step with a pool that is renamed, so that a request with the new name is for this volume. */
  notePoolName(name: string): void;
  /**
   * Gives the keeper what a successor needs, replacing what it had. `state` is JSON, is also written to disk, and so
   * holds no key. The keeper takes copies of the descriptors: ours stay ours. If they are left out, it keeps those
   * that it has. Save before making anything in the kernel that `discard` could not otherwise find.
   */
  save(state: unknown, descriptors?: readonly number[]): Promise<void>;
}

export interface Predecessor {
  /**
   * - `handover`: its `suspend` finished.
   * - `crash`: it stopped at any point, and its last requests may still be on their way to Ceph.
   * - `restart`: as `crash`, but the keeper died too, so there are no descriptors.
   */
  cause: 'handover' | 'crash' | 'restart';
  /** As last saved, possibly by an older cephlet. */
  state: unknown;
  /** As last saved. They belong to `resume`, which closes them if it fails. */
  descriptors: number[];
}

export interface StartOptions extends CallOptions {
  outOfService: readonly string[];
  /** This node's name, for a kind whose spec has none. */
  node?: string | undefined;
}

export interface AttachmentKind<Spec extends VolumeSpec> {
  /** Resolves once the volume is usable. If it fails or is cancelled, it leaves nothing behind. */
  start(spec: Spec, context: AttachmentContext, options: StartOptions): Promise<Attachment>;
  /**
   * Gets ready to `resume` while another engine still serves the volume, so that less falls into the pause. It changes
   * nothing in Ceph or the kernel. The client is kept until the volume next connects.
   */
  prepare(spec: Spec, context: AttachmentContext, options: CallOptions): Promise<ClientLease>;
  /**
   * Takes over the kernel's side from an earlier worker. It should resolve without waiting for Ceph, and report
   * `recovering` while it reconnects for as long as that takes. If it fails, the volume is `dead`.
   */
  resume(spec: Spec, context: AttachmentContext, predecessor: Predecessor): Promise<Attachment>;
  /** Fails the calls that would wait for ever, now that the volume is `dead`. */
  sever?(spec: Spec): Promise<void>;
  /** Clears what a `dead` volume left in the kernel, without Ceph. `state` is undefined if none was saved. */
  discard(spec: Spec, state: unknown): Promise<void>;
}

/** The worker calls at most one of `suspend` and `stop` at a time. */
export interface Attachment {
  status(): AttachmentStatus;
  io(): IoCounts[];
  /** Resolves once the volume has taken over from an earlier worker or client, or has given up. */
  settled(options: CallOptions): Promise<void>;
  /** Resolves once the kernel's device has at least `size` bytes. */
  waitForSize?(size: number, options: CallOptions): Promise<void>;
  /** For a volume that several nodes write: fences its writers on these nodes, and returns the nodes that remain. */
  fenceNodes?(nodes: readonly string[], options: CallOptions): Promise<string[] | undefined>;
  /**
   * Called every second from when the engine has been told to stop, which may be a shutdown of the node. With
   * `failStalled`, no successor has come, and requests that Ceph does not answer must not hold the node up any longer.
   */
  prepareToStop?(options: { failStalled: boolean }): void;
  /**
   * Stops taking requests, finishes and flushes those it has, saves, and lets go of Ceph and its descriptors. If it
   * fails it must still have stopped reading them, and the successor is told of a `crash`.
   */
  suspend(): Promise<void>;
  /** Flushes, and removes the device or mount. While that is in use it fails with EBUSY and goes on serving. */
  stop(options: CallOptions): Promise<void>;
}
