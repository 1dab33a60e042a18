import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { canonicalPath, findMount } from '../linux/index.js';
import type { Access } from './capability.js';
import { refuseCredentials } from './credentials-in-options.js';
import type { Fields } from './messages.js';

export interface Publication {
  readOnly: boolean;
  mountFlags: string[];
  /** No other target may be published beside it. */
  sole: boolean;
}

export interface StagedVolume {
  volumeId: string;
  /** `detaching`: unstaged while the engine was down, so the engine has yet to hear of it. */
  state: 'staging' | 'staged' | 'detaching';
  stagingPath: string;
  access: Access;
  context: Fields;
  /** By target path. Each is recorded before it is mounted, and forgotten after it is unmounted. */
  publications: Record<string, Publication>;
  /** The entry of config.json that it was found through, which a cluster mapping can make another than its context's. */
  clusterId?: string;
  /** The block device that the engine last gave. */
  device?: string | undefined;
  /** The numbers of the devices that it gave before, whose dead mounts may still be on the volume's paths. */
  formerDevices?: string[];
}

/** What attaching a volume again reads of its context. Any other key may hold anything, and so stays off the disk. */
const RECORDED_KEYS = new Set([
  ...'clusterID staticVolume pool radosNamespace migration imageName mapOptions'.split(' '),
  ...'fsName rootPath subvolumeGroup kernelMountOptions fuseMountOptions multiNode'.split(' '),
]);

function recordedContext(context: Fields): Fields {
  return Object.fromEntries(Object.entries(context).filter(([key]) => RECORDED_KEYS.has(key)));
}

export function checkRecordable(context: Fields): void {
  for (const [key, value] of Object.entries(recordedContext(context)))
    refuseCredentials(`volume_context.${key}`, value);
}

/**
 * What the kubelet asked of this node, which its later calls do not repeat. It holds no keys. It tells what was
 * meant; what is there is always read from the kernel and the engine. Mounts end with a reboot, and so do records.
 */
export class StagedVolumes {
  readonly #volumes = new Map<string, StagedVolume>();
  readonly #boot = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();

  constructor(private readonly directory: string) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(directory)) {
      const path = join(directory, name);
      if (name.endsWith(`.${this.#boot}.json`)) {
        const volume = JSON.parse(readFileSync(path, 'utf8')) as StagedVolume;
        this.#volumes.set(volume.volumeId, volume);
      } else {
        rmSync(path);
      }
    }
  }

  get(volumeId: string): StagedVolume | undefined {
    return this.#volumes.get(volumeId);
  }

  all(): StagedVolume[] {
    return [...this.#volumes.values()];
  }

  /** The volume that is staged or published on a path. */
  at(path: string): StagedVolume | undefined {
    const isThere = ({ state, access, stagingPath, publications }: StagedVolume): boolean =>
      state !== 'detaching' && (path in publications || (!access.block && path === stagingPath));
    return this.all().find(isThere);
  }

  /** The recorded path that leads to the same place, if there is one. The kubelet resolves links in some calls only. */
  async spelling(volumeId: string, path: string): Promise<string> {
    const stagingPath = this.get(volumeId)?.stagingPath;
    if (path === stagingPath || this.at(path)) return path;
    const others = (await findMount(path)) ? this.all() : [];
    const candidates = [
      stagingPath,
      ...others.flatMap((each) => [each.stagingPath, ...Object.keys(each.publications)]),
    ];
    const place = await canonicalPath(path);
    for (const candidate of candidates) {
      if (candidate && (await canonicalPath(candidate)) === place) return candidate;
    }
    return path;
  }

  /** Synchronous, so that calls that share a volume cannot write its file out of order. */
  save(volume: StagedVolume): void {
    const path = this.#pathOf(volume.volumeId);
    writeFileSync(`${path}.new`, JSON.stringify({ ...volume, context: recordedContext(volume.context) }), {
      mode: 0o600,
    });
    renameSync(`${path}.new`, path);
    this.#volumes.set(volume.volumeId, volume);
  }

  forget(volumeId: string): void {
    rmSync(this.#pathOf(volumeId), { force: true });
    this.#volumes.delete(volumeId);
  }

  /** A static volume's ID is any text, so it never becomes part of a path. */
  #pathOf(volumeId: string): string {
    return join(this.directory, `${createHash('sha256').update(volumeId).digest('hex')}.${this.#boot}.json`);
  }
}
