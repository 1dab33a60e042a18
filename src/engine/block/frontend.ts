import type { Log } from '../../ceph/support/log.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { BlockDevice } from '../../nbd/block-device.js';
import type { Predecessor } from '../attachment.js';

/** What a front end needs of the volume that it shows to the kernel. */
export interface FrontendHost<State> {
  readonly device: BlockDevice;
  readonly stateDirectory: string;
  readonly log: Log;
  /** As `AttachmentContext.save`. */
  save(state: State, descriptors?: readonly number[]): Promise<void>;
  /** The kernel's device has taken this size. */
  onResized(size: number): void;
  /** The kernel's device is gone, through no doing of ours. */
  onLost(error: Error): void;
}

/** A block device in the kernel. It follows the size of the host's device. */
export interface Frontend {
  readonly transport: 'nbd' | 'loop';
  readonly path: string;
  /** The engine may soon be killed with no successor to come, as in a shutdown. It may be called many times. */
  prepareToStop?(): void;
  /** Finishes the requests that it has and takes no more. The kernel holds the rest for a successor. */
  drain(options: CallOptions): Promise<void>;
  /** Takes no more requests and answers none, so that a successor gets them again. Also follows `drain`. */
  abandon(): void;
  /** Fails with EBUSY, and goes on, while the device is mounted or open. */
  remove(options: CallOptions): Promise<void>;
}

export interface FrontendKind<State> {
  resume(state: State, host: FrontendHost<State>, predecessor: Predecessor): Promise<Frontend>;
  /** Removes what is left of the device, in use or not. */
  discard(state: State): Promise<void>;
}
