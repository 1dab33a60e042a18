import { posix } from 'node:path';
import { SubvolumeGroup, type FileSystemInfo, type SubvolumeInfo } from '../../ceph/cephfs/admin/index.js';
import type { Pool } from '../../ceph/rados/index.js';
import { Backoff } from '../../ceph/support/backoff.js';
import { hasCode } from '../../ceph/support/errors.js';
import { sleep } from '../../ceph/support/wait.js';
import type { Store, StoredSnapshot, StoredVolume } from '../backend.js';
import { notFound } from '../catalog.js';
import type { Session } from '../connections.js';
import { CsiError, invalid } from '../errors.js';
import { decodeHandle } from '../handle.js';
import { Journal, type Entry, type EntryFields, type Kind } from '../journal.js';
import type { Fields } from '../messages.js';
import { refuseRestriction } from '../protection.js';
import { SnapshotReferences } from './references.js';

export const isCopying = (state: string | undefined): boolean => state === 'pending' || state === 'in-progress';

/** One subvolume group. A volume is a subvolume, or else a reference to the snapshot that it is served from. */
export class CephfsStore implements Store {
  readonly resumable = true;
  readonly volumes: Journal;
  readonly snapshots: Journal;
  readonly group: SubvolumeGroup;

  constructor(
    readonly session: Session,
    readonly fileSystem: FileSystemInfo,
    private readonly journalPool: Pool,
    private readonly instanceId: string,
  ) {
    const { rados, cluster, call } = session;
    this.volumes = new Journal('volume', journalPool, fileSystem.id, instanceId, session);
    this.snapshots = new Journal('snapshot', journalPool, fileSystem.id, instanceId, session);
    this.group = new SubvolumeGroup(rados, fileSystem.name, cluster.subvolumeGroup, { signal: call.signal });
  }

  async inspectVolume(entry: Entry): Promise<StoredVolume | undefined> {
    const context = { fsName: this.fileSystem.name, subvolumeName: entry.backingName };
    if (entry.backingSnapshot) {
      const snapshot = await this.backingSnapshotOf(entry);
      const stored = snapshot && (await this.#inspectSnapshot(snapshot));
      return stored && { size: 0, copied: true, pools: [], context };
    }
    const info = await this.group.info(entry.backingName);
    if (!info) return undefined;
    const { quota: size, isClone: copied, dataPool, path } = info;
    return { size, copied, pools: [dataPool, this.journalPool.name], context: { ...context, subvolumePath: path } };
  }

  async refuseProtected(kind: Kind, { id, backingName, backingSnapshot }: Entry): Promise<void> {
    if (kind === 'volume' && !backingSnapshot)
      await refuseRestriction(id, 'cephfs', (key) => this.group.metadata(backingName, key));
  }

  /** The same journal, with the subvolumes of another group. */
  inGroup(subvolumeGroup: string): CephfsStore {
    const { session, fileSystem, journalPool, instanceId } = this;
    return new CephfsStore(
      { ...session, cluster: { ...session.cluster, subvolumeGroup } },
      fileSystem,
      journalPool,
      instanceId,
    );
  }

  async growVolume(entry: Entry, size: number): Promise<number> {
    refuseSnapshotBacked(entry, 'expanded');
    const { quota } = await this.subvolumeOf(entry);
    if (quota < size) await this.group.setQuota(entry.backingName, size);
    return Math.max(quota, size);
  }

  async removeVolume(entry: Entry): Promise<void> {
    if (entry.backingSnapshot) return this.#release(entry, entry.backingSnapshot);
    const { backingName, clonedFrom } = entry;
    const info = await this.group.info(backingName);
    if (!info) await this.#stopCopying(backingName);
    // Without `info`, either there are no snapshots or they are retained already.
    await this.group.remove(backingName, info?.retainsSnapshots ?? true);
    if (clonedFrom) await this.group.removeSnapshot(clonedFrom, backingName);
  }

  async inspectSnapshot(entry: Entry): Promise<StoredSnapshot | undefined> {
    return (await this.referencesTo(entry.id).isDeleted()) ? undefined : this.#inspectSnapshot(entry);
  }

  async prepareSnapshot(source: Entry): Promise<void> {
    refuseSnapshotBacked(source, 'snapshotted');
  }

  async createSnapshot({ backingName }: Entry, source: Entry, metadata: Fields): Promise<EntryFields> {
    const info = await this.subvolumeOf(source);
    await this.group.createSnapshot(source.backingName, backingName);
    await this.group.setMetadata(source.backingName, metadata, backingName);
    return { size: `${info.quota}`, path: pathInSnapshot(info, backingName) };
  }

  /** The quota of the time is not known any more, since the subvolume may have grown. */
  async completeSnapshot({ unfinished, sourceName = '', backingName }: Entry, metadata: Fields): Promise<EntryFields> {
    const info = unfinished ? await this.group.info(sourceName) : undefined;
    if (!info) return {};
    await this.group.setMetadata(sourceName, metadata, backingName);
    return { path: pathInSnapshot(info, backingName) };
  }

  async removeSnapshot(entry: Entry): Promise<'removed' | 'kept'> {
    const references = this.referencesTo(entry.id);
    if (await references.markDeleted()) return 'kept';
    await this.#removeFromSubvolume(entry);
    await references.destroy();
    return 'removed';
  }

  /** The directory that a volume's mount starts at. */
  async rootOf(entry: Entry): Promise<string> {
    if (!entry.backingSnapshot) return (await this.subvolumeOf(entry)).path;
    const {
      sourceName = '',
      backingName,
      path,
    } = (await this.backingSnapshotOf(entry)) ?? notFound('volume', entry.id);
    const known = (await this.group.snapshotPath(sourceName, backingName)) ?? path;
    if (known) return known;
    const info = await this.group.info(sourceName);
    if (info) return pathInSnapshot(info, backingName);
    throw new CsiError('FAILED_PRECONDITION', `the mgr cannot locate ${backingName}, since its subvolume is deleted`);
  }

  async subvolumeOf({ id, backingName }: Entry): Promise<SubvolumeInfo> {
    return (await this.group.info(backingName)) ?? notFound('volume', id);
  }

  async backingSnapshotOf({ backingSnapshot = '' }: Entry): Promise<Entry | undefined> {
    const handle = decodeHandle(backingSnapshot);
    return handle && this.snapshots.read(handle.uuid);
  }

  referencesTo(snapshotId: string): SnapshotReferences {
    return new SnapshotReferences(this.journalPool, snapshotId, { signal: this.session.call.signal });
  }

  async #inspectSnapshot({ sourceName, backingName, size }: Entry): Promise<StoredSnapshot | undefined> {
    const createdAt = sourceName && (await this.group.snapshotTime(sourceName, backingName));
    if (!createdAt) return undefined;
    if (size !== undefined) return { createdAt, size: Number(size) };
    return { createdAt, size: (await this.group.info(sourceName))?.quota ?? 0, estimated: true };
  }

  async #removeFromSubvolume({ id, sourceName, backingName }: Entry): Promise<void> {
    try {
      if (sourceName) await this.group.removeSnapshot(sourceName, backingName);
    } catch (error) {
      if (!hasCode(error, 'EAGAIN')) throw error;
      throw new CsiError('FAILED_PRECONDITION', `snapshot ${id} is still being copied into a new volume`);
    }
  }

  /** The references go last: a retry that finds their count at zero repeats the removals before that. */
  async #release(volume: Entry, snapshotId: string): Promise<void> {
    this.session.call.lock(`snapshot ${snapshotId}`);
    const references = this.referencesTo(snapshotId);
    if ((await references.removeVolume(volume.backingName)) !== 0) return;
    const snapshot = await this.backingSnapshotOf(volume);
    if (snapshot) {
      await this.#removeFromSubvolume(snapshot);
      await this.snapshots.unlist(snapshot);
      await this.snapshots.remove(snapshot);
    }
    await references.destroy();
  }

  async #stopCopying(clone: string): Promise<void> {
    const backoff = new Backoff(100, 2000);
    while (isCopying((await this.group.cloneStatus(clone))?.state)) {
      await this.group.cancelClone(clone);
      await sleep(backoff.next(), `the mgr to stop copying into ${clone}`, this.session.call.signal);
    }
  }
}

function pathInSnapshot({ path, retainsSnapshots }: SubvolumeInfo, snapshot: string): string {
  if (!retainsSnapshots) return posix.join(path, '.snap', snapshot);
  return posix.join(posix.dirname(path), '.snap', snapshot, posix.basename(path));
}

function refuseSnapshotBacked({ id, backingSnapshot }: Entry, action: string): void {
  if (backingSnapshot) throw invalid(`volume ${id}`, `is served from a snapshot, and cannot be ${action}`);
}
