/** The mount's open files, locks and unsaved changes, kept in step with the table. */
import { randomInt } from 'node:crypto';
import { constants } from 'node:fs';
import type { CephFs, FileLock, Inode, OpenFile, StateObserver } from '../../ceph/cephfs/index.js';
import { CephError } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { RemovalListener } from './coherence/kernel-names.js';
import type { RecoveryTable, RecordOf } from './recovery-table.js';
import type { NodeIds } from './node-ids.js';

const { O_APPEND, O_DIRECT, O_WRONLY } = constants;

export class OpenFiles implements StateObserver, RemovalListener {
  /** The kernel still has the handles of earlier workers, so each starts somewhere else. */
  #lastHandle = BigInt(randomInt(1, 2 ** 31)) << 32n;
  readonly #files = new Map<bigint, OpenFile>();
  readonly #records = new Map<object, { slot: number; record: RecordOf<'file'> }>();
  readonly #lockSlots = new Map<Inode, Map<FileLock, number>>();
  readonly #riskSlots = new Map<Inode, number>();
  readonly #removedSlots = new Map<Inode, number>();
  #sessionSlot: number | undefined;

  /** Called when an eviction has given the mount a new session. */
  onNewSession: (() => void) | undefined;

  constructor(private readonly table: RecoveryTable) {}

  /** Whether a successor would inherit nothing. */
  get isEmpty(): boolean {
    return this.#files.size === 0 && this.#riskSlots.size === 0 && this.#removedSlots.size === 0;
  }

  /** For a person: the losses that are still to be reported, or still failing an open file. */
  describeLosses(): string | undefined {
    const failures = [
      ...Array.from(this.#files.values(), (file) => file.failure),
      ...Array.from(this.#riskSlots.keys(), (inode) => inode.unreportedFailure),
    ];
    const [first, ...more] = failures.filter((failure) => failure !== undefined);
    return first && `${first.message}${more.length > 0 ? ` (and ${more.length} more)` : ''}`;
  }

  all(): Iterable<OpenFile> {
    return this.#files.values();
  }

  /** The deleted inodes that the kernel still uses. */
  removed(): Inode[] {
    return Array.from(this.#removedSlots.keys());
  }

  newHandle(): bigint {
    return ++this.#lastHandle;
  }

  add(node: bigint, file: OpenFile): bigint {
    const handle = this.newHandle();
    const origin = file.inode.snapshotOrigin ?? { parent: 0n, hash: 0 };
    const record = {
      kind: 'file',
      handle,
      node,
      flags: file.flags,
      caller: file.caller,
      failed: false,
      origin,
      writesThroughPages: true,
    } as const;
    this.#adopt(this.table.add(record), record, file);
    return handle;
  }

  #adopt(slot: number, record: RecordOf<'file'>, file: OpenFile): void {
    this.#files.set(record.handle, file);
    this.#records.set(file, { slot, record });
  }

  /** Whether the kernel reads and writes the file past its pages. An appender's would land where it takes the end to be. */
  bypassesPages(file: OpenFile): boolean {
    const inherited = this.#records.get(file)?.record.writesThroughPages === false;
    return (file.flags & (O_DIRECT | O_APPEND | (inherited ? O_WRONLY : 0))) !== 0;
  }

  find(handle: bigint): OpenFile | undefined {
    return this.#files.get(handle);
  }

  get(handle: bigint): OpenFile {
    const file = this.#files.get(handle);
    if (!file) throw new CephError('EBADF', `handle 0x${handle.toString(16)} is not open`);
    return file;
  }

  remove(file: OpenFile): void {
    const known = this.#records.get(file);
    if (!known) return;
    this.#files.delete(known.record.handle);
    this.#records.delete(file);
    this.table.remove(known.slot);
  }

  sessionNamed(uuid: string): void {
    this.sessionClosed();
    this.#sessionSlot = this.table.add({ kind: 'session', uuid });
    this.onNewSession?.();
  }

  sessionClosed(): void {
    if (this.#sessionSlot !== undefined) this.table.remove(this.#sessionSlot);
    this.#sessionSlot = undefined;
  }

  riskChanged(inode: Inode): void {
    this.#mark(this.#riskSlots, 'risk', inode, inode.atRisk);
  }

  removedInUse(inode: Inode, inUse: boolean): void {
    this.#mark(this.#removedSlots, 'removed', inode, inUse);
  }

  #mark(slots: Map<Inode, number>, kind: 'risk' | 'removed', inode: Inode, marked: boolean): void {
    const slot = slots.get(inode);
    if (marked) {
      slots.set(inode, slot ?? this.table.add({ kind, inode: inode.number }));
    } else if (slot !== undefined) {
      this.table.remove(slot);
      slots.delete(inode);
    }
  }

  /** New records go in before old ones go out, so that a crash in between loses no lock. */
  locksChanged(inode: Inode): void {
    const before = this.#lockSlots.get(inode) ?? new Map<FileLock, number>();
    const after = new Map<FileLock, number>();
    for (const lock of inode.file?.locks.all ?? []) {
      const handle = this.#records.get(lock.handle)?.record.handle ?? 0n;
      after.set(lock, before.get(lock) ?? this.table.add({ kind: 'lock', handle, lock }));
    }
    for (const [lock, slot] of before) if (!after.has(lock)) this.table.remove(slot);
    if (after.size > 0) this.#lockSlots.set(inode, after);
    else this.#lockSlots.delete(inode);
  }

  fileFailed(file: OpenFile): void {
    const known = this.#records.get(file);
    if (known) this.table.replace(known.slot, { ...known.record, failed: true });
  }

  /** Takes on what earlier workers left in the table. Their records stay until ours are there. */
  async inherit(fs: CephFs, ids: NodeIds, options: CallOptions): Promise<void> {
    const { table } = this;
    const sessions = table.read('session');
    sessions.delete(this.#sessionSlot ?? -1);
    const locks = table.read('lock');
    const risks = table.read('risk');

    const files = new Map<bigint, { file: OpenFile; locks: FileLock[] }>();
    for (const [slot, record] of table.read('file')) {
      const file = fs.cache.restoreFile(ids.inodeOf(record.node), record.flags, record.caller);
      if (!file.inode.isLive) file.inode.snapshotOrigin = record.origin;
      if (record.failed) file.fail(new CephError('EIO', `data or locks of ${file.inode.toString()} were lost earlier`));
      this.#adopt(slot, record, file);
      files.set(record.handle, { file, locks: [] });
    }
    for (const { handle, lock } of locks.values()) files.get(handle)?.locks.push(lock);

    for (const [slot, { inode }] of table.read('removed')) this.#removedSlots.set(fs.cache.inode(inode), slot);

    const lost = Array.from(risks.values(), ({ inode }) => inode);
    const uuids = Array.from(sessions.values(), ({ uuid }) => uuid);
    await fs.cache.takeOver(
      { sessions: uuids, files: Array.from(files.values()), removed: this.removed(), lost },
      options,
    );
    for (const { file } of files.values()) this.locksChanged(file.inode);
    for (const slot of [...sessions.keys(), ...locks.keys(), ...risks.keys()]) table.remove(slot);
  }
}
