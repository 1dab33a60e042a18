import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { toError } from '../ceph/support/errors.js';
import { EngineUnavailableError, type EngineClient, type VolumeStatus } from '../engine/client.js';
import type { DescriptorStore } from '../engine/store/descriptor-store.js';
import type { Kubernetes } from '../kube/index.js';
import { detachLoop, findMount, unmountTop } from '../linux/index.js';
import { Attachments, stageSecretsOf } from './attachments.js';
import type { Call } from './call.js';
import { ensureSeenByCaller, prepareMountPoint } from './caller-view.js';
import type { Catalog } from './catalog.js';
import { clearCephCsiStaging } from './ceph-csi-staging.js';
import { CsiError, isFinal } from './errors.js';
import type { Fields } from './messages.js';
import { withoutComments } from './mount-flags.js';
import { isMountOf, isServed, stagingProblem, takenBy } from './mount-identity.js';
import { checkRecordable, type Publication, type StagedVolume, type StagedVolumes } from './staged-volumes.js';
import { bindTarget, inspectTarget, readOnlyLoopOf, releaseLoop, removeTarget } from './targets.js';
import { unmountStaging, unmountTarget, type Unmounting } from './unmounting.js';

type StageWish = Pick<StagedVolume, 'volumeId' | 'stagingPath' | 'access' | 'context'>;

/** An earlier release recorded comments among the flags. */
function isSameWish<T extends { mountFlags: string[] }>(recorded: T, wished: T): boolean {
  return isDeepStrictEqual({ ...recorded, mountFlags: withoutComments(recorded.mountFlags) }, wished);
}

/**
 * Stages and publishes this node's volumes. Each succeeds only once the path is seen to hold the volume. Mounting and
 * unmounting go on past a call's deadline, with the volume locked, since the kernel cannot be told to give them up.
 */
export class NodeVolumes {
  readonly attachments: Attachments;

  constructor(
    nodeId: string,
    catalog: Catalog,
    readonly engine: EngineClient,
    readonly records: StagedVolumes,
    readonly store: DescriptorStore,
    private readonly kubernetes: Kubernetes | undefined,
  ) {
    this.attachments = new Attachments(nodeId, catalog, engine, records, kubernetes);
  }

  async stage(wish: StageWish, secrets: Fields, call: Call): Promise<void> {
    const { volumeId, stagingPath, access } = wish;
    checkRecordable(wish.context);
    call.lock(`volume ${volumeId}`);
    if (!access.block) call.lock(stagingPath);
    const volume = await this.#admit(wish, call);
    await this.#prepareStagingPath(volume, call);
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
    await this.#prepareStagingPath(volume, call);
    await this.#attach(volume, await stageSecretsOf(volume, kubernetes, call), call);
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
    const options = { signal: call.lastingSignal };
    call.lock(`volume ${volume.volumeId}`, publication.sole || volume.access.block ? 'exclusive' : 'shared');
    call.lock(target);
    await this.#checkTarget(volume, target, publication);
    await prepareMountPoint(target, dirname(target), call);
    const status = await this.#ensureUsable(volume, call);
    if (!publication.readOnly) await this.attachments.fenceLostWriters(volume, call);
    volume.publications[target] = publication;
    this.records.save(volume);
    let isNew = false;
    try {
      isNew = await bindTarget(volume, status, target, options);
      await ensureSeenByCaller(target, call);
    } catch (error) {
      if (isNew) await unmountTop(target, { ...options, lazy: true });
      if (!(await findMount(target))) await this.#forgetTarget(volume, target, call);
      throw error;
    }
  }

  async unpublish(volumeId: string, target: string, call: Call): Promise<void> {
    const volume = this.records.get(volumeId);
    call.lock(`volume ${volumeId}`, volume?.access.block ? 'exclusive' : 'shared');
    call.lock(target);
    if ((this.records.at(target) ?? volume) !== volume) return;
    await unmountTarget(target, this.#unmounting(volumeId, call));
    await removeTarget(target);
    if (volume) await this.#forgetTarget(volume, target, call);
  }

  /** The record to go on with, unless the wish conflicts with what is staged. */
  async #admit(wish: StageWish, call: Call): Promise<StagedVolume> {
    const { volumeId, stagingPath, access } = wish;
    const known = this.records.get(volumeId);
    if (known) {
      if (known.state !== 'detaching' && known.stagingPath === stagingPath && isSameWish(known.access, access)) {
        // The record lacks the keys that only a first staging reads.
        if (known.state === 'staging') known.context = wish.context;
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
    if (occupant !== undefined) throw new CsiError('FAILED_PRECONDITION', `${stagingPath} is taken by ${occupant}`);
    await clearCephCsiStaging(volumeId, stagingPath);
    return { ...wish, state: 'staging', publications: {} };
  }

  /** Leaves on the staging path the volume's own mount, alive or dead, or else room for a new one. */
  async #prepareStagingPath(volume: StagedVolume, call: Call): Promise<void> {
    const { volumeId, stagingPath } = volume;
    await prepareMountPoint(stagingPath, stagingPath, call);
    if (volume.access.block) return;
    const [status, mount] = [await this.attachments.status(volumeId, call.signal), await findMount(stagingPath)];
    if (mount && !isMountOf(volume, status, mount)) throw takenBy('FAILED_PRECONDITION', stagingPath, mount);
    if (mount || !isServed(status)) return;
    for (const target of Object.keys(volume.publications)) {
      const bound = await findMount(target);
      if (!bound || !isMountOf(volume, status, bound)) continue;
      const problem = `volume ${volumeId} is no longer mounted on ${stagingPath}, but still on ${target}`;
      throw new CsiError('FAILED_PRECONDITION', `${problem}; stop its pods on this node`);
    }
    // The engine serves a CephFS mount for as long as any namespace has a copy, and would not mount it again.
    if (status?.spec.kind === 'cephfs' && this.records.get(volumeId)) {
      await this.engine.detach(volumeId, { signal: call.signal });
    }
  }

  async #attach(volume: StagedVolume, secrets: Fields, call: Call): Promise<void> {
    const { volumeId, stagingPath, access } = volume;
    const options = { signal: call.lastingSignal };
    const stage = await this.attachments.prepare(volume, secrets, call);
    const before = { device: volume.device, loop: await readOnlyLoopOf(volume, options) };
    this.records.save(volume);
    try {
      await stage((device) => this.attachments.noteDevice(volume, device));
    } catch (error) {
      if (access.block && volume.device) await this.#unbindIfDetached(volume, call);
      throw error;
    } finally {
      if (before.loop && before.device !== volume.device) await detachLoop(before.loop, { ...options, lazy: true });
    }

    const status = await this.engine.status(volumeId, options);
    if (status?.spec.kind === 'cephfs' && !(await findMount(stagingPath))) {
      const remedy = "give both the kubelet's directory (the chart's kubeletDir) with mountPropagation: Bidirectional";
      const problem = `the engine's mount on ${stagingPath} does not reach the node plugin`;
      throw new CsiError('FAILED_PRECONDITION', `${problem}; ${remedy}`);
    }
    const problem = await stagingProblem(volume, status);
    if (problem) throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is ${problem}`);
    if (!access.block) await ensureSeenByCaller(stagingPath, call);
    volume.state = 'staged';
    this.records.save(volume);

    // Containers that start from now on get the new device or mount. Running ones keep what they have.
    for (const target of Object.keys(volume.publications)) {
      const state = await inspectTarget(volume, status, target, options);
      const wasUnbound = state === 'unmounted' && access.block && existsSync(target);
      if (state === 'stale' || wasUnbound) await bindTarget(volume, status, target, options);
    }
  }

  /** The bind of a device node does not hold the device, so a raw target would show the next volume to get its number. */
  async #unbindIfDetached(volume: StagedVolume, call: Call): Promise<void> {
    const status = await this.engine.status(volume.volumeId, { signal: call.lastingSignal });
    if (status && status.health !== 'attaching') return;
    this.attachments.noteDevice(volume, undefined);
    for (const target of Object.keys(volume.publications))
      await unmountTarget(target, this.#unmounting(volume.volumeId, call));
  }

  async #tearDown(volumeId: string, stagingPath: string, call: Call): Promise<void> {
    const unmounting = this.#unmounting(volumeId, call);
    const { volume } = unmounting;
    const status = await unmounting.status();
    if (!status) this.store.giveUp(volumeId);
    for (const target of Object.keys(volume?.publications ?? {})) {
      if (isServed(status) && (await findMount(target))) {
        throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is still published on ${target}`);
      }
      await unmountTarget(target, unmounting);
      if (volume) await this.#forgetTarget(volume, target, call);
    }
    await this.attachments.settleIfDead(volumeId, call);
    if (!volume || (!volume.access.block && volume.state !== 'detaching')) {
      await this.attachments.whileSettling(volumeId, call, unmountStaging(stagingPath, unmounting));
    }
    try {
      await this.engine.detach(volumeId, { signal: call.lastingSignal });
      this.records.forget(volumeId);
    } catch (error) {
      if (!(error instanceof EngineUnavailableError)) throw error;
      if (volume) this.records.save({ ...volume, state: 'detaching' });
    }
  }

  #unmounting(volumeId: string, { lastingSignal: signal }: Call): Unmounting {
    return { volume: this.records.get(volumeId), status: () => this.attachments.status(volumeId, signal), signal };
  }

  async #forgetTarget(volume: StagedVolume, target: string, { lastingSignal: signal }: Call): Promise<void> {
    const lazy = volume.access.block && !isServed(await this.attachments.status(volume.volumeId, signal));
    await releaseLoop(volume, target, { signal, lazy });
    delete volume.publications[target];
    this.records.save(volume);
  }

  async #checkTarget(volume: StagedVolume, target: string, publication: Publication): Promise<void> {
    const mount = await findMount(target);
    const known = volume.publications[target];
    if (mount && !known) throw takenBy('ALREADY_EXISTS', target, mount);
    if (mount && known && !isSameWish(known, publication)) {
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
  async #ensureUsable(volume: StagedVolume, call: Call): Promise<VolumeStatus | undefined> {
    const ask = (): Promise<VolumeStatus | undefined> => this.engine.status(volume.volumeId, { signal: call.signal });
    const status = await ask();
    const problem = await stagingProblem(volume, status);
    if (!problem) return status;
    if (!this.kubernetes || status?.health === 'fenced') {
      throw new CsiError('FAILED_PRECONDITION', `volume ${volume.volumeId} is ${problem}; stage it again`);
    }
    // While other pods have the volume the kubelet does not stage it again, so this is the only chance.
    await this.reattach(volume, this.kubernetes, call);
    return ask();
  }
}
