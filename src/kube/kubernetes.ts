import { CephError, toError, tolerate } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { redact } from '../ceph/support/redact.js';
import { waitFor, type CallOptions } from '../ceph/support/wait.js';
import type { ApiServer, CoreApi } from './core-api.js';
import { EventLimiter } from './event-limiter.js';
import { VolumeIndex, type PersistentVolume } from './volume-index.js';

export interface KubernetesOptions {
  /** Only this driver's PersistentVolumes are found, and Events name it as their source. */
  driverName: string;
  /** The node that Events say they come from. */
  nodeName?: string | undefined;
  log: Log;
}

export interface NodeState {
  labels: Record<string, string>;
  /** An administrator has declared the node dead, with the `node.kubernetes.io/out-of-service` taint. */
  outOfService: boolean;
}

export interface ClaimWarning {
  /** One UpperCamelCase word, such as `VolumeUnhealthy`. */
  reason: string;
  message: string;
}

const OUT_OF_SERVICE_TAINT = 'node.kubernetes.io/out-of-service';
const LONGEST_EVENT_MESSAGE = 1024;

/**
 * What the driver asks of Kubernetes. Failures are CephErrors: ENOENT, EACCES (the message names the missing
 * permission), EHOSTUNREACH, ETIMEDOUT, ECANCELED or EIO.
 */
export class Kubernetes {
  #loading: Promise<CoreApi> | undefined;
  readonly #volumes: VolumeIndex;
  readonly #limiter = new EventLimiter();

  constructor(
    private readonly server: ApiServer,
    private readonly options: KubernetesOptions,
  ) {
    this.#volumes = new VolumeIndex(options.driverName);
  }

  /** Undefined when there is no such Node, which is no proof that its machine has stopped. */
  async node(name: string, call: CallOptions = {}): Promise<NodeState | undefined> {
    const node = await tolerate((await this.#api(call)).readNode(name, call), 'ENOENT');
    if (!node) return undefined;
    const outOfService = node.spec?.taints?.some((taint) => taint.key === OUT_OF_SERVICE_TAINT) ?? false;
    return { labels: { ...node.metadata?.labels }, outOfService };
  }

  /** The PersistentVolume with this CSI volume handle, if there is one. */
  async volume(handle: string, call: CallOptions = {}): Promise<PersistentVolume | undefined> {
    return this.#volumes.find(await this.#api(call), handle, call);
  }

  /** The secrets that the kubelet would send with NodeStageVolume for this volume. */
  async stageSecrets(volume: PersistentVolume, call: CallOptions = {}): Promise<Record<string, string>> {
    if (!volume.stageSecret) throw new CephError('ENOENT', `PersistentVolume ${volume.name} has no nodeStageSecretRef`);
    const { namespace, name } = volume.stageSecret;
    const { data = {} } = await (await this.#api(call)).readSecret(namespace, name, call);
    return Object.fromEntries(Object.entries(data).map(([key, text]) => [key, Buffer.from(text, 'base64').toString()]));
  }

  /**
   * Puts a Warning Event on the claim that is bound to the volume. Repeats and floods are dropped, so call it
   * whenever trouble is seen. It never rejects, and need not be awaited: a failure is logged.
   */
  async warnClaim(handle: string, { reason, message }: ClaimWarning, call: CallOptions = {}): Promise<void> {
    if (!this.#limiter.admit(`${reason} ${handle}`)) return;
    const { driverName, nodeName, log } = this.options;
    try {
      const claim = (await this.volume(handle, call))?.claim;
      if (!claim) return;
      const now = new Date();
      const event = {
        metadata: { generateName: `${claim.name}-` },
        involvedObject: { apiVersion: 'v1', kind: 'PersistentVolumeClaim', ...claim },
        type: 'Warning',
        reason,
        message: redact(message).slice(0, LONGEST_EVENT_MESSAGE),
        source: { component: driverName, host: nodeName },
        count: 1,
        firstTimestamp: now,
        lastTimestamp: now,
      };
      await (await this.#api(call)).createEvent(claim.namespace, event, call);
    } catch (error) {
      log.warn({ volume: handle, reason, error: toError(error).message }, 'could not put an Event on the claim');
    }
  }

  // The client library doubles a small process's memory, and a node plugin may never need it.
  #api({ signal }: CallOptions): Promise<CoreApi> {
    this.#loading ??= import('./core-api.js').then(({ CoreApi }) => new CoreApi(this.server));
    return waitFor(this.#loading, 'the Kubernetes client to load', signal);
  }
}
