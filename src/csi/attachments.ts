import { toError } from '../ceph/support/errors.js';
import { EngineUnavailableError, type EngineClient, type VolumeStatus } from '../engine/client.js';
import type { Kubernetes } from '../kube/index.js';
import type { Staging } from './backend.js';
import { Call } from './call.js';
import { MULTI_NODE_KEY } from './capability.js';
import type { Catalog } from './catalog.js';
import { CsiError, isFinal } from './errors.js';
import type { Fields } from './messages.js';
import { deviceNumberOf } from './mount-identity.js';
import { attachFencing } from './other-writers.js';
import { Parameters } from './parameters.js';
import { refuseEncrypted } from './protection.js';
import type { StagedVolume, StagedVolumes } from './staged-volumes.js';

const LABEL_PATIENCE_MS = 5000;
const DEAD_CHECK_MS = 1000;

/** The engine's side of a staged volume: having it served, and settling what becomes of it when it is dead. */
export class Attachments {
  constructor(
    private readonly nodeId: string,
    private readonly catalog: Catalog,
    private readonly engine: EngineClient,
    private readonly records: StagedVolumes,
    private readonly kubernetes: Kubernetes | undefined,
  ) {}

  /** Undefined if the engine does not have the volume, or is not running. */
  async status(volumeId: string, signal: AbortSignal): Promise<VolumeStatus | undefined> {
    try {
      return await this.engine.status(volumeId, { signal });
    } catch (error) {
      if (error instanceof EngineUnavailableError) return undefined;
      throw error;
    }
  }

  warn(volumeId: string, reason: string, message: string): void {
    void this.kubernetes?.warnClaim(volumeId, { reason, message }, { signal: AbortSignal.timeout(60_000) });
  }

  /** Finds the volume in Ceph, and returns the step that has the engine serve it. */
  async prepare(
    volume: StagedVolume,
    secrets: Fields,
    call: Call,
  ): Promise<(onDevice: Staging['onDevice']) => Promise<void>> {
    const { catalog, engine, nodeId, kubernetes } = this;
    const { volumeId } = volume;
    const context = new Parameters(volume.context, 'volume_context');
    const stager = catalog.backend.parseContext(context);
    const found = context.boolean('staticVolume')
      ? undefined
      : await catalog.get('volume', volumeId, { secrets }, call);
    if (found) refuseEncrypted(found.entry);
    // These have no metadata to name their claim. Labels are only shown, so they never fail a staging.
    const isNameless = !found || found.entry.backingSnapshot !== undefined;
    const bound = isNameless
      ? await kubernetes?.volume(volumeId, { signal: AbortSignal.timeout(LABEL_PATIENCE_MS) }).catch(() => undefined)
      : undefined;
    const staging: Omit<Staging, 'onDevice'> = {
      volume,
      engine,
      nodeId,
      session: found?.session ?? (await catalog.openStatic(context.required('clusterID'), { secrets }, call)),
      labels: {
        pv: found?.entry.requestName ?? bound?.name,
        namespace: bound?.claim?.namespace ?? found?.entry.owner,
        pvc: bound?.claim?.name,
      },
      ...this.#fencing(volumeId, call),
      learnMultiNode: async () => {
        if (!(await kubernetes?.volume(volumeId, { signal: call.signal }))?.multiNode) return false;
        volume.context = { ...volume.context, [MULTI_NODE_KEY]: 'true' };
        this.records.save(volume);
        return true;
      },
    };
    volume.clusterId = staging.session.cluster.clusterId;
    return (onDevice) => stager.stage({ ...staging, onDevice }, found);
  }

  /** The engine follows the monitor map, but not while it is cut off, nor for a volume of the first release. */
  async offerMonitors({ volumeId, clusterId, context }: StagedVolume, { signal }: Call): Promise<void> {
    const { backend, connections } = this.catalog;
    const named = context.clusterID;
    const isCertain = named && ((await backend.mapping?.clusterIds(named)) ?? []).length === 0;
    const id = clusterId ?? (isCertain ? named : undefined);
    if (id) await this.engine.addMonitors(volumeId, (await connections.config.cluster(id)).monitors, { signal });
  }

  /** A lost node's pod may move to a node that has the shared image already, where the kubelet only publishes it. */
  async fenceLostWriters({ volumeId, access }: StagedVolume, call: Call): Promise<void> {
    if (!access.block || !access.multiNode || access.readOnly) return;
    await attachFencing(this.#fencing(volumeId, call), (outOfService = []) =>
      this.engine.fenceWriters(volumeId, outOfService, { signal: call.signal }),
    );
  }

  #fencing(volumeId: string, { signal, log }: Call): Pick<Staging, 'isOutOfService' | 'warn'> {
    return {
      isOutOfService: async (node) => (await this.kubernetes?.node(node, { signal }))?.outOfService ?? false,
      warn: (reason, message) => {
        log.warn({ reason }, message);
        this.warn(volumeId, reason, message);
      },
    };
  }

  noteDevice(volume: StagedVolume, device: string | undefined): void {
    const former = volume.device === device ? undefined : deviceNumberOf(volume.device);
    if (former) volume.formerDevices = [...new Set([...(volume.formerDevices ?? []), former])];
    volume.device = device;
    this.records.save(volume);
  }

  /**
   * Unmounting a dead NBD device waits until the device is revived or detached. The engine may be down now, or die
   * meanwhile, so it is asked for as long as the unmount takes.
   */
  async whileSettling(volumeId: string, call: Call, unmounted: Promise<void>): Promise<void> {
    let attempt: { call: Call; done: Promise<void> } | undefined;
    const timer = setInterval(() => {
      if (attempt) return;
      // The unstaging's own deadline may have passed.
      const own = new Call(call.method, call.log, new Map());
      const done = this.settleIfDead(volumeId, own)
        .catch((error: unknown) => call.log.warn({}, toError(error).message))
        .finally(() => {
          own.end();
          attempt = undefined;
        });
      attempt = { call: own, done };
    }, DEAD_CHECK_MS);
    try {
      await unmounted;
    } finally {
      clearInterval(timer);
      attempt?.call.stop();
      await attempt?.done;
    }
  }

  /** The kernel holds a dead NBD device's unsaved pages. Reviving the device saves them, and detaching it fails them. */
  async settleIfDead(volumeId: string, call: Call): Promise<void> {
    if ((await this.status(volumeId, call.lastingSignal))?.health !== 'dead') return;
    const volume = this.records.get(volumeId);
    if (volume?.device?.startsWith('/dev/nbd') && !volume.access.readOnly) {
      if (await this.#revive(volume, call)) return;
      call.log.warn({}, `detaching the dead device ${volume.device}; whatever was not synced to it is lost`);
    }
    await this.engine.detach(volumeId, { signal: call.lastingSignal });
  }

  /** False if that cannot be done, now or later. The engine needs the key again, and an unstaging carries none. */
  async #revive(volume: StagedVolume, call: Call): Promise<boolean> {
    if (!this.kubernetes) return false;
    try {
      const deviceAlone = { ...volume, access: { ...volume.access, block: true } };
      const stage = await this.prepare(deviceAlone, await stageSecretsOf(volume, this.kubernetes, call), call);
      await stage((device) => this.noteDevice(volume, device));
      return true;
    } catch (error) {
      if (!isFinal(error)) throw error;
      call.log.warn({ error: toError(error).message }, 'could not attach a dead volume again');
      return false;
    }
  }
}

export async function stageSecretsOf(
  { volumeId }: StagedVolume,
  kubernetes: Kubernetes,
  { signal }: Call,
): Promise<Fields> {
  const persistent = await kubernetes.volume(volumeId, { signal });
  if (!persistent) throw new CsiError('FAILED_PRECONDITION', `no PersistentVolume has the handle ${volumeId}`);
  return kubernetes.stageSecrets(persistent, { signal });
}
