import { Backoff } from '../../ceph/support/backoff.js';
import { hasCode, toError } from '../../ceph/support/errors.js';
import { sleep } from '../../ceph/support/wait.js';
import type { NewVolume, Provisioner, Source } from '../backend.js';
import { notFound } from '../catalog.js';
import { CsiError, invalid } from '../errors.js';
import type { Entry, EntryFields } from '../journal.js';
import type { Fields } from '../messages.js';
import { isCopying, type CephfsStore } from './store.js';

interface CephfsClass {
  prefix: string | undefined;
  dataPool: string | undefined;
  backingSnapshot: boolean | undefined;
}

/** How long a call that has a deadline waits for a copy, before it sends the caller away with the progress. */
const LONGEST_WAIT_MS = 10_000;

/** Each step finds its own work done and passes, so a retry simply runs them all again. */
export class CephfsProvisioner implements Provisioner<CephfsStore> {
  readonly prefix: string | undefined;

  constructor(
    readonly store: CephfsStore,
    private readonly settings: CephfsClass,
    private readonly dataPoolId: number | undefined,
  ) {
    this.prefix = settings.prefix;
  }

  async availableBytes(): Promise<number> {
    const { rados, call } = this.store.session;
    return (await rados.statfs(this.dataPoolId, { signal: call.signal })).availableBytes;
  }

  async prepare({ source, readOnly }: NewVolume<CephfsStore>): Promise<EntryFields> {
    const { name } = this.store.fileSystem;
    if (source && source.store.fileSystem.name !== name) {
      throw invalid('volume_content_source', `is in file system ${source.store.fileSystem.name}, not in ${name}`);
    }
    const snapshotId = source?.kind === 'snapshot' ? source.entry.id : source?.entry.backingSnapshot;
    if (this.settings.backingSnapshot ?? (readOnly && source?.kind === 'snapshot')) {
      if (readOnly && source?.kind === 'snapshot') return { backingSnapshot: snapshotId };
      throw invalid('parameters.backingSnapshot', 'needs a snapshot as the source, and a read-only access mode');
    }
    return snapshotId ? {} : { clonedFrom: source?.entry.backingName };
  }

  async create(entry: Entry, { size, source, metadata }: NewVolume<CephfsStore>): Promise<EntryFields> {
    const { store } = this;
    const { backingName, backingSnapshot } = entry;
    if (backingSnapshot) return this.complete(entry, metadata);
    if (source) {
      if (!(await store.group.cloneStatus(backingName))) await this.#startCopy(entry, source);
      await this.#awaitCopy(backingName);
      if (size > 0) await store.growVolume(entry, size);
    } else {
      await store.group.create(backingName, size, this.settings.dataPool);
    }
    return this.complete(entry, metadata);
  }

  async complete({ backingName, backingSnapshot, clonedFrom }: Entry, metadata: Fields): Promise<EntryFields> {
    const { store } = this;
    if (backingSnapshot) {
      await store.referencesTo(backingSnapshot).addVolume(backingName);
      return {};
    }
    if (clonedFrom) await store.group.removeSnapshot(clonedFrom, backingName);
    await store.group.setMetadata(backingName, metadata);
    return {};
  }

  /** A volume is copied by way of a snapshot that bears the new volume's name. */
  async #startCopy({ backingName, clonedFrom }: Entry, source: Source<CephfsStore>): Promise<void> {
    const { group } = this.store;
    if (clonedFrom) await group.createSnapshot(clonedFrom, backingName);
    const snapshot = clonedFrom ? { sourceName: clonedFrom, backingName } : await this.#snapshotOf(source);
    try {
      await group.clone(snapshot.sourceName ?? '', snapshot.backingName, backingName, this.settings.dataPool);
    } catch (error) {
      throw hasCode(error, 'EAGAIN') ? new CsiError('RESOURCE_EXHAUSTED', toError(error).message) : error;
    }
  }

  async #snapshotOf({ kind, entry }: Source<CephfsStore>): Promise<Entry> {
    return kind === 'snapshot' ? entry : ((await this.store.backingSnapshotOf(entry)) ?? notFound(kind, entry.id));
  }

  async #awaitCopy(clone: string): Promise<void> {
    const { deadline, signal } = this.store.session.call;
    const giveUpAt = Number.isFinite(deadline)
      ? Date.now() + Math.min((deadline - Date.now()) / 2, LONGEST_WAIT_MS)
      : deadline;
    for (const backoff = new Backoff(50, 1000); ;) {
      const { state = 'missing', detail } = (await this.store.group.cloneStatus(clone)) ?? {};
      if (state === 'complete') return;
      const progress = `the copy into ${clone} is ${state}${detail ? `: ${detail}` : ''}`;
      if (!isCopying(state)) throw new CsiError('INTERNAL', progress);
      const pause = backoff.next();
      if (Date.now() + pause > giveUpAt) throw new CsiError('ABORTED', progress);
      await sleep(pause, `the mgr, where ${progress}`, signal);
    }
  }
}
