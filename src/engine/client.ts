import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { Backoff } from '../ceph/support/backoff.js';
import { CephError, hasCode, toError, tolerate } from '../ceph/support/errors.js';
import { sleep, type CallOptions } from '../ceph/support/wait.js';
import { connectUnix } from '../linux/index.js';
import type { Caller, CLIENT_CALLS } from './control/calls.js';
import { lineLink } from './control/line-link.js';
import { controlSocketPath, type AttachRequest, type BlockSpec, type CephfsSpec } from './control/protocol.js';
import type { Credentials, EngineMetrics, VolumeStatus } from './control/protocol.js';
import { Rpc } from './control/rpc.js';

export { VolumeInUseError } from './control/protocol.js';
export type {
  BlockSpec,
  CephfsSpec,
  Credentials,
  Health,
  Labels,
  Transport,
  VolumeStatus,
} from './control/protocol.js';
export type { EngineMetrics, IoCounts, VolumeMetrics } from './control/protocol.js';

export type BlockRequest = Omit<AttachRequest, 'spec' | 'node'> & Omit<BlockSpec, 'kind'>;
export type CephfsRequest = Omit<AttachRequest, 'spec'> & Omit<CephfsSpec, 'kind'>;
export type AttachedBlock = VolumeStatus & { device: string; size: number; transport: 'nbd' | 'loop' };

/** Nothing listens on the engine's socket. */
export class EngineUnavailableError extends CephError {
  override name = 'EngineUnavailableError';

  constructor(path: string, cause: Error) {
    const reason = hasCode(cause, 'EACCES') ? 'admits root only' : 'is not running';
    super('ECONNREFUSED', `the cephlet engine ${reason}: ${path}`, { cause });
  }
}

/** How often a call is made again after the engine's worker or keeper changed under it. */
const MOST_RETRIES = 8;

/**
 * Talks to the engine of one state directory. Every call is idempotent and has a connection of its own, so there is
 * nothing to close. When the signal aborts, the engine gives the call up and the error says what it was waiting for;
 * `describeWaits(signal)` tells the same while the call runs.
 */
export class EngineClient {
  readonly #path: string;

  constructor(stateDirectory: string) {
    this.#path = controlSocketPath(stateDirectory);
  }

  /**
   * Makes an RBD image a block device. Fails with VolumeInUseError if a live client elsewhere has it, and with EEXIST
   * if the id is attached with other settings. A `dead` NBD device comes back to life under its mounts if the volume
   * is still this node's; any other `dead` or `fenced` volume is replaced, so the device may differ from before.
   */
  attachBlock(request: BlockRequest, options?: CallOptions): Promise<AttachedBlock> {
    const { volumeId, credentials, labels, outOfService, ...spec } = request;
    const params = { volumeId, credentials, labels, outOfService, spec: { kind: 'block' as const, ...spec } };
    return this.#call('attach', params, options) as Promise<AttachedBlock>;
  }

  /**
   * Mounts CephFS on `mountPoint`. A `dead` or `fenced` mount is replaced. A writable mount that is not `shared` fails
   * with VolumeInUseError if a live node has the volume.
   */
  async mountCephfs(request: CephfsRequest, options?: CallOptions): Promise<VolumeStatus> {
    const { volumeId, credentials, labels, outOfService, node, ...spec } = request;
    const params = { volumeId, credentials, labels, outOfService, spec: { kind: 'cephfs' as const, ...spec } };
    try {
      return (await this.#call('attach', { ...params, node }, options))!;
    } catch (error) {
      // During an upgrade the engine may be of a release that keeps no writers' record for CephFS.
      if (!hasCode(error, 'EINVAL') || !toError(error).message.endsWith('Unrecognized key: "node"')) throw error;
      return (await this.#call('attach', params, options))!;
    }
  }

  /**
   * Removes the device or mount. Succeeds for an unknown id, and fails with EBUSY while a served device is mounted
   * or open. A `dead` volume is always detached, and I/O that waited on it fails: detach it before unmounting its file
   * system, or the unmount waits too.
   */
  detach(volumeId: string, options?: CallOptions): Promise<void> {
    return this.#call('detach', { volumeId }, options);
  }

  /** Undefined if the volume is not attached. Never waits for Ceph. */
  async status(volumeId: string, options?: CallOptions): Promise<VolumeStatus | undefined> {
    return (await this.#call('status', { volumeId }, options))[0];
  }

  list(options?: CallOptions): Promise<VolumeStatus[]> {
    return this.#call('status', {}, options);
  }

  /** Never waits for Ceph, nor long for a worker. */
  async metrics(options?: CallOptions): Promise<EngineMetrics> {
    const metrics = await tolerate(this.#call('metrics', {}, options), 'ENOSYS');
    return metrics ?? { volumes: await this.list(options) };
  }

  /** Waits until the kernel's device has at least `size` bytes. ENOENT if the volume is not attached. */
  waitForSize(volumeId: string, size: number, options?: CallOptions): Promise<AttachedBlock> {
    return this.#call('waitForSize', { volumeId, size }, options) as Promise<AttachedBlock>;
  }

  /** Displaces a multi-writer image's writers as attaching it does. Undefined from an engine that has no such call. */
  fenceWriters(volumeId: string, outOfService: string[], options?: CallOptions): Promise<VolumeStatus | undefined> {
    return tolerate(this.#call('fenceWriters', { volumeId, outOfService }, options), 'ENOSYS');
  }

  /** Gives a served volume a rotated key. Another user's key is used from the volume's next Ceph client on. */
  replaceKey(volumeId: string, { user, key }: Pick<Credentials, 'user' | 'key'>, options?: CallOptions): Promise<void> {
    return this.#call('replaceKey', { volumeId, user, key }, options);
  }

  /** Gives a volume more addresses at which to look for its monitors. An engine that has no such call is left alone. */
  async addMonitors(volumeId: string, monitors: string[], options?: CallOptions): Promise<void> {
    await tolerate(this.#call('addMonitors', { volumeId, monitors }, options), 'ENOSYS');
  }

  /** Whether some engine listens. It asks nothing, and so never waits. */
  get isListening(): boolean {
    try {
      closeSync(connectUnix(this.#path));
      return true;
    } catch (error) {
      return !hasCode(error, 'ENOENT', 'ECONNREFUSED');
    }
  }

  readonly #call: Caller<typeof CLIENT_CALLS> = (method, params, options) => this.#retrying(method, params, options);

  async #retrying<T>(method: string, params: unknown, { signal }: CallOptions = {}): Promise<T> {
    const backoff = new Backoff(20, 1000);
    for (let retries = 0; ; retries++) {
      let rpc: Rpc | undefined;
      try {
        rpc = this.#connect();
        return await rpc.call<T>(method, params, { signal });
      } catch (error) {
        if (!hasCode(error, 'EAGAIN') || retries === MOST_RETRIES) throw error;
      } finally {
        rpc?.close();
      }
      await sleep(backoff.next(), 'the engine to restart', signal);
    }
  }

  #connect(): Rpc {
    try {
      return new Rpc(lineLink(new Socket({ fd: connectUnix(this.#path) })), 'the engine');
    } catch (error) {
      throw hasCode(error, 'ENOENT', 'ECONNREFUSED', 'EACCES')
        ? new EngineUnavailableError(this.#path, toError(error))
        : error;
    }
  }
}
