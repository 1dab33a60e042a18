import { mkdir } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import { hasCode, toError } from '../ceph/support/errors.js';
import { EngineUnavailableError, type EngineClient, type VolumeStatus } from '../engine/client.js';
import type { Kubernetes } from '../kube/index.js';
import { describeDevice, detachLoop, findMount, unmount } from '../linux/index.js';
import type { Staging } from './backend.js';
import type { Call } from './call.js';
import type { Catalog } from './catalog.js';
import { clearCephCsiStaging } from './ceph-csi-staging.js';
import { CsiError, isFinal } from './errors.js';
import type { Fields } from './messages.js';
import { Parameters } from './parameters.js';
import { refuseEncrypted } from './protection.js';
import type { Publication, StagedVolume, StagedVolumes } from './staged-volumes.js';
import { bindTarget, readOnlyLoopOf, releaseLoop, removeTarget } from './targets.js';

type StageWish = Pick<StagedVolume, 'volumeId' | 'stagingPath' | 'access' | 'context'>;

const LABEL_PATIENCE_MS = 5000;

/** Whether I/O reaches Ceph, or will by itself. */
function isServed(status: VolumeStatus | undefined): boolean {
  return status?.health === 'healthy' || status?.health === 'recovering';
}

/**
 * Stages and publishes this node's volumes. Mounting and unmounting go on past a call's deadline, with the volume
 * locked, since the kernel cannot be told to give them up.
 */
export class NodeVolumes {
  constructor(
    private readonly nodeId: string,
    private readonly catalog: Catalog,
    readonly engine: EngineClient,
    readonly records: StagedVolumes,
    private readonly kubernetes: Kubernetes | undefined,
  ) {}

  async stage(wish: StageWish, secrets: Fields, call: Call): Promise<void> {
    const { volumeId, stagingPath, access } = wish;
    call.lock(`volume ${volumeId}`);
    if (!access.block) call.lock(stagingPath);
    const volume = await this.#admit(wish, call);
    try {
      await this.#attach(volume, secrets, call);
    } catch (error) {
      // After a final error the kubelet does not unstage, so nothing may stay attached.
      if (this.records.get(volumeId)?.state === 'staging' && isFinal(error)) {
        await this.#tearDown(volumeId, stagingPath, call).catch((failure: unknown) =>
          call.log.warn({ error: toError(failure).message }, 'could not undo the staging'),
        );
      }
      throw error;
    }
  }

  /** Stages a dead volume again with the Secret that its PersistentVolume names, since the engine lost its key. */
  async reattach(volume: StagedVolume, kubernetes: Kubernetes, call: Call): Promise<void> {
    call.lock(`volume ${volume.volumeId}`);
    const persistent = await kubernetes.volume(volume.volumeId, { signal: call.signal });
    if (!persistent) throw new CsiError('FAILED_PRECONDITION', `no PersistentVolume has the handle ${volume.volumeId}`);
    await this.#attach(volume, await kubernetes.stageSecrets(persistent, { signal: call.signal }), call);
    call.log.info({ volumeId: volume.volumeId }, 'attached a dead volume again');
  }

  async unstage(volumeId: string, stagingPath: string, call: Call): Promise<void> {
    call.lock(`volume ${volumeId}`);
    const volume = this.records.get(volumeId) ?? this.records.at(stagingPath);
    if (volume && (volume.volumeId !== volumeId || volume.stagingPath !== stagingPath)) return;
    if (!volume) await clearCephCsiStaging(volumeId, stagingPath);
    await this.#tearDown(volumeId, stagingPath, call);
  }

  async publish(volume: StagedVolume, target: string, publication: Publication, call: Call): Promise<void> {
    call.lock(`volume ${volume.volumeId}`, publication.sole || volume.access.block ? 'exclusive' : 'shared');
    call.lock(target);
    await this.#checkTarget(volume, target, publication);
    await this.#ensureUsable(volume, call);
    volume.publications[target] = publication;
    this.records.save(volume);
    try {
      await bindTarget(volume, target, publication, { signal: call.lastingSignal });
    } catch (error) {
      if (!(await findMount(target))) await this.#forgetTarget(volume, target, call);
      throw error;
    }
  }

  async unpublish(volumeId: string, target: string, call: Call): Promise<void> {
    const volume = this.records.get(volumeId);
    call.lock(`volume ${volumeId}`, volume?.access.block ? 'exclusive' : 'shared');
    call.lock(target);
    if ((this.records.at(target) ?? volume) !== volume) return;
    await this.#unmount(volumeId, target, call);
    await removeTarget(target);
    if (volume) await this.#forgetTarget(volume, target, call);
  }

  /** Undefined if the engine does not have the volume, or is not running. */
  async #status(volumeId: string, { lastingSignal: signal }: Call): Promise<VolumeStatus | undefined> {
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

  /** The record to go on with, unless the wish conflicts with what is staged. */
  async #admit(wish: StageWish, call: Call): Promise<StagedVolume> {
    const { volumeId, stagingPath, access } = wish;
    const known = this.records.get(volumeId);
    if (known) {
      if (known.state !== 'detaching' && known.stagingPath === stagingPath && isDeepStrictEqual(known.access, access)) {
        return known;
      }
      if (known.state === 'staged' && known.stagingPath === stagingPath) {
        throw new CsiError('ALREADY_EXISTS', `volume ${volumeId} is staged with another volume_capability`);
      }
      if (known.state === 'staged') {
        throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is staged on ${known.stagingPath}`);
      }
      await this.#tearDown(volumeId, known.stagingPath, call);
    }
    const occupant = access.block
      ? undefined
      : (this.records.at(stagingPath)?.volumeId ?? (await findMount(stagingPath))?.source);
    if (occupant) throw new CsiError('FAILED_PRECONDITION', `${stagingPath} is taken by ${occupant}`);
    await clearCephCsiStaging(volumeId, stagingPath);
    return { ...wish, state: 'staging', publications: {} };
  }

  async #attach(volume: StagedVolume, secrets: Fields, call: Call): Promise<void> {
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
    const staging: Staging = {
      volume,
      engine,
      nodeId,
      session: found?.session ?? (await catalog.openStatic(context.required('clusterID'), { secrets }, call)),
      labels: {
        pv: found?.entry.requestName ?? bound?.name,
        namespace: bound?.claim?.namespace ?? found?.entry.owner,
        pvc: bound?.claim?.name,
      },
      isOutOfService: async (node) => (await kubernetes?.node(node, { signal: call.signal }))?.outOfService ?? false,
      warn: (reason, message) => {
        call.log.warn({ reason }, message);
        this.warn(volumeId, reason, message);
      },
    };

    const options = { signal: call.lastingSignal };
    const before = { device: volume.device, loop: await readOnlyLoopOf(volume, options) };
    this.records.save(volume);
    if (!(await findMount(volume.stagingPath))) await mkdir(volume.stagingPath, { recursive: true, mode: 0o750 });
    await stager.stage(staging, found);
    volume.state = 'staged';
    this.records.save(volume);

    // Containers that start from now on get the new device or mount. Running ones keep what they have.
    for (const [target, publication] of Object.entries(volume.publications)) {
      if (await findMount(target)) await bindTarget(volume, target, publication, options);
    }
    if (before.loop && before.device !== volume.device) await detachLoop(before.loop, { ...options, lazy: true });
  }

  async #tearDown(volumeId: string, stagingPath: string, call: Call): Promise<void> {
    const options = { signal: call.lastingSignal };
    const volume = this.records.get(volumeId);
    const status = await this.#status(volumeId, call);
    for (const target of Object.keys(volume?.publications ?? {})) {
      if (isServed(status) && (await findMount(target))) {
        throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is still published on ${target}`);
      }
      await this.#unmount(volumeId, target, call);
      if (volume) await this.#forgetTarget(volume, target, call);
    }
    if (status?.health === 'dead') await this.engine.detach(volumeId, options);
    // The engine unmounts a live CephFS itself, once its data is written out.
    const engineUnmounts = status?.spec.kind === 'cephfs' && isServed(status);
    const ours = !volume || (!volume.access.block && volume.state !== 'detaching');
    if (ours && !engineUnmounts) await this.#unmountStaging(volumeId, stagingPath, call);
    try {
      await this.engine.detach(volumeId, options);
      this.records.forget(volumeId);
    } catch (error) {
      if (!(error instanceof EngineUnavailableError)) throw error;
      if (volume) this.records.save({ ...volume, state: 'detaching' });
    }
  }

  /**
   * Unmounting a dead NBD device waits until the device is detached, which fails its I/O. The engine may be down now,
   * or die meanwhile, so it is asked for as long as the unmount takes.
   */
  async #unmountStaging(volumeId: string, path: string, call: Call): Promise<void> {
    const detachIfDead = async (): Promise<void> => {
      if ((await this.#status(volumeId, call))?.health === 'dead') await this.engine.detach(volumeId);
    };
    const report = (error: unknown): void => call.log.warn({}, toError(error).message);
    const timer = setInterval(() => void detachIfDead().catch(report), 1000);
    // Forced, since no engine can find a dead CephFS mount after this, to free the callers that hang on it.
    await this.#unmount(volumeId, path, call, { force: true }).finally(() => clearInterval(timer));
  }

  /** A dead mount goes even if something has it open, since nothing can be written through it any more. */
  async #unmount(volumeId: string, path: string, call: Call, { force = false } = {}): Promise<void> {
    try {
      await unmount(path, { signal: call.lastingSignal, force });
    } catch (error) {
      if (!hasCode(error, 'EBUSY') || isServed(await this.#status(volumeId, call))) throw error;
      await unmount(path, { signal: call.lastingSignal, lazy: true });
    }
  }

  async #forgetTarget(volume: StagedVolume, target: string, call: Call): Promise<void> {
    const lazy = volume.access.block && !isServed(await this.#status(volume.volumeId, call));
    await releaseLoop(volume, target, { signal: call.lastingSignal, lazy });
    delete volume.publications[target];
    this.records.save(volume);
  }

  async #checkTarget(volume: StagedVolume, target: string, publication: Publication): Promise<void> {
    const mount = await findMount(target);
    const known = volume.publications[target];
    if (mount && !known) throw new CsiError('ALREADY_EXISTS', `${target} is taken by ${mount.source}`);
    if (mount && !isDeepStrictEqual(known, publication)) {
      throw new CsiError('ALREADY_EXISTS', `${target} is published with another readonly or volume_capability`);
    }
    for (const [path, { sole }] of Object.entries(volume.publications)) {
      if (path === target || !(sole || publication.sole) || !(await findMount(path))) continue;
      throw new CsiError(
        'FAILED_PRECONDITION',
        `volume ${volume.volumeId} takes a single writer, and has one on ${path}`,
      );
    }
  }

  /** Binding a staging path with nothing mounted on it would give the pod the node's own disk. */
  async #ensureUsable(volume: StagedVolume, call: Call): Promise<void> {
    const status = await this.engine.status(volume.volumeId, { signal: call.signal });
    if (isServed(status) && (await isStagedOn(volume, status))) return;
    // While other pods have the volume the kubelet does not stage it again, so this is the only chance.
    if (this.kubernetes && status?.health !== 'fenced') return this.reattach(volume, this.kubernetes, call);
    const problem = isServed(status) ? 'no longer mounted' : (status?.health ?? 'dead');
    throw new CsiError('FAILED_PRECONDITION', `volume ${volume.volumeId} is ${problem} on this node; stage it again`);
  }
}

/** Whether the record and the staging path show what the engine serves. */
export async function isStagedOn(volume: StagedVolume, status: VolumeStatus | undefined): Promise<boolean> {
  if (volume.device !== status?.device) return false;
  if (volume.access.block) return true;
  const mount = await findMount(volume.stagingPath);
  return mount !== undefined && (!volume.device || mount.device === (await describeDevice(volume.device)).number);
}
