import type { RbdPool } from '../../ceph/rbd/index.js';
import { hasCode, toError } from '../../ceph/support/errors.js';
import type { BlockRequest } from '../../engine/client.js';
import { checkFileSystem, describeDevice, findMount, formatIfBlank, growFileSystem, mount } from '../../linux/index.js';
import { probeDevice, unmount, unmountTop, type FileSystemType } from '../../linux/index.js';
import type { Stager, Staging } from '../backend.js';
import type { Access } from '../capability.js';
import { CsiError } from '../errors.js';
import { CLAIM_KEY } from '../metadata.js';
import { takenBy } from '../mount-identity.js';
import { attachFencing } from '../other-writers.js';
import type { Parameters } from '../parameters.js';
import { refuseProtectedImage } from '../protection.js';
import { checkNamespace, parseNodeSettings, type NodeSettings } from './settings.js';
import { openImages, type RbdStore } from './store.js';

const QOS_KEY = /^conf_rbd_qos_\w+_limit$/;

interface StagedImage extends NodeSettings {
  images: RbdPool;
  name: string;
  /** Somebody else made it, so it is neither formatted nor grown unasked. */
  isStatic: boolean;
}

export function rbdStager(context: Parameters): Stager<RbdStore> {
  const settings = parseNodeSettings(context);
  return {
    async stage(staging, found) {
      const { volume, session } = staging;
      if (!found) checkNamespace(context, session.cluster);
      const images = found?.store.images ?? (await openImages(session, context.required('pool')));
      if (!images) throw context.invalid('pool', `"${context.values.pool}" does not exist`);
      const name =
        found?.entry.backingName ?? (context.boolean('migration') ? context.required('imageName') : volume.volumeId);
      await new ImageStaging(staging, { ...settings, images, name, isStatic: !found }).run();
    },
  };
}

function engineAccess({ readOnly, multiNode }: Access): BlockRequest['access'] {
  if (readOnly) return 'read-only';
  return multiNode ? 'multi-writer' : 'single-writer';
}

class ImageStaging {
  readonly #options: { signal: AbortSignal };
  /** mkfs and fsck may need longer than a deadline allows, and would start over on every retry. */
  readonly #lasting: { signal: AbortSignal };

  constructor(
    private readonly staging: Staging,
    private readonly image: StagedImage,
  ) {
    this.#options = { signal: staging.session.call.signal };
    this.#lasting = { signal: staging.session.call.lastingSignal };
  }

  async run(): Promise<void> {
    const { access, stagingPath } = this.staging.volume;
    await this.#heedMetadata();
    const device = await this.#attach(engineAccess(access));
    if (access.block) return;
    const mounted = await findMount(stagingPath);
    if (mounted?.device === (await describeDevice(device)).number)
      return this.#grow(device, mounted.type as FileSystemType);
    // What is mounted lies on a device that the engine has replaced, so nothing more can be written through it.
    if (mounted) {
      if (!this.staging.volume.formerDevices?.includes(mounted.device))
        throw takenBy('FAILED_PRECONDITION', stagingPath, mounted);
      await unmountTop(stagingPath, { ...this.#lasting, lazy: true });
    }

    const type = await this.#prepareFileSystem(device);
    if (access.readOnly) return this.#mountReadOnly(device, type);
    await checkFileSystem(device, type, this.#lasting);
    await this.#mount(device, type);
    await this.#grow(device, type);
  }

  async #heedMetadata(): Promise<void> {
    const { volumeId } = this.staging.volume;
    const metadata = await this.image.images.metadata(this.image.name, this.#options);
    await refuseProtectedImage(volumeId, metadata);
    this.staging.labels.pvc ??= metadata.get(CLAIM_KEY) || undefined;
    const limits = [...metadata].filter(([key, value]) => QOS_KEY.test(key) && value !== '0').map(([key]) => key);
    if (limits.length > 0) this.staging.warn('LimitsNotApplied', `cephlet does not limit I/O: ${limits.join(', ')}`);
  }

  /** The engine decides who may write. It is told to fence a live holder only on an administrator's word. */
  async #attach(access: BlockRequest['access']): Promise<string> {
    const { volume, session, engine, nodeId, labels } = this.staging;
    const { images, name, modes } = this.image;
    const mirrored = await images.mirrorState(name, this.#options);
    if (mirrored?.primary === false) {
      throw new CsiError('FAILED_PRECONDITION', `image ${name} is a mirror's secondary; promote it first`);
    }
    const request: BlockRequest = {
      volumeId: volume.volumeId,
      credentials: { ...session.credentials, modes },
      labels,
      pool: images.pool.name,
      namespace: images.pool.namespace,
      image: name,
      access,
      node: nodeId,
      toleratedWatchers: mirrored && session.cluster.mirrorDaemonCount,
    };
    const { device } = await attachFencing(this.staging, (outOfService) =>
      engine.attachBlock({ ...request, outOfService }, this.#options),
    );
    this.staging.onDevice(device);
    return device;
  }

  async #prepareFileSystem(device: string): Promise<FileSystemType> {
    const { images, name, isStatic, mkfsOptions } = this.image;
    const { volumeId, access } = this.staging.volume;
    const content = await probeDevice(device, this.#lasting);
    const isBlank = content.kind === 'blank' || content.kind === 'unfinished';
    if (isBlank && isStatic) {
      throw new CsiError(
        'FAILED_PRECONDITION',
        `static volume ${volumeId} holds no file system, and is never formatted`,
      );
    }
    const existing = content.kind === 'file-system' && content.type === 'xfs' ? 'xfs' : 'ext4';
    const type = (access.fsType as FileSystemType | '') || existing;
    // The probe reads samples. Before formatting, everything that was ever written is read.
    const written = content.kind === 'blank' ? await images.allocatedExtents(name, this.#lasting) : undefined;
    try {
      await formatIfBlank(device, type, { ...this.#lasting, mkfsOptions, written });
    } catch (error) {
      throw hasCode(error, 'EEXIST') ? new CsiError('FAILED_PRECONDITION', toError(error).message) : error;
    }
    return type;
  }

  #mount(source: string, type: FileSystemType): Promise<void> {
    const { stagingPath: target, access } = this.staging.volume;
    // A restored or cloned XFS has the UUID of its source, which may be mounted here too.
    const options = [...(type === 'xfs' ? ['nouuid'] : []), ...access.mountFlags, ...(access.readOnly ? ['ro'] : [])];
    return mount({ source, target, type, options }, this.#lasting);
  }

  /** A copy of a mounted volume has a log to replay, and without that would lack files that had been synced. */
  async #mountReadOnly(device: string, type: FileSystemType): Promise<void> {
    const { engine, volume } = this.staging;
    try {
      return await this.#mount(device, type);
    } catch (error) {
      if (!hasCode(error, 'EROFS') || this.image.isStatic) throw error;
    }
    await engine.detach(volume.volumeId, this.#lasting);
    await this.#mount(await this.#attach('single-writer'), type);
    await unmount(volume.stagingPath, this.#lasting);
    await engine.detach(volume.volumeId, this.#lasting);
    await this.#mount(await this.#attach('read-only'), type);
  }

  /** A copy may be larger than its source. Failing to grow it is no reason to keep a pod from its data. */
  async #grow(device: string, type: FileSystemType): Promise<void> {
    const mountPoint = this.staging.volume.stagingPath;
    if (this.image.isStatic || !(await findMount(mountPoint))?.options.includes('rw')) return;
    await growFileSystem({ device, mountPoint, type }, this.#lasting).catch((error: unknown) =>
      this.staging.warn('FileSystemResizeFailed', toError(error).message),
    );
  }
}
