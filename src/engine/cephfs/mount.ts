/** One CephFS mount: its kernel side, which outlives workers, and the client that serves it in this one. */
import { closeSync } from 'node:fs';
import { CephFs, type Inode, type MemoryBudget, type RadosLease } from '../../ceph/cephfs/index.js';
import { Backoff } from '../../ceph/support/backoff.js';
import { CephError, toError, tolerate } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { deferred, describeWaits, sleep, waitFor, type CallOptions } from '../../ceph/support/wait.js';
import { FuseServer, mountFuse, type FuseConnection, type FuseHandover } from '../../fuse/index.js';
import { bindMount, dropMountCopies, findMount, readMounts, unmount, type MountedAt } from '../../linux/index.js';
import type { Attachment } from '../attachment.js';
import type { AttachmentStatus, CephfsSpec, IoCounts } from '../control/protocol.js';
import { describeSlowRequests } from '../slow-requests.js';
import { adaptToFuse, Nodes } from './adapter/index.js';
import { Coherence } from './coherence/index.js';
import { RecoveryTable } from './recovery-table.js';
import { MountMeters } from './meters.js';
import { chooseMount, FUSE_SUBTYPE, isCephfsMount, sourceOf } from './mount-options.js';
import { NodeIds } from './node-ids.js';
import { OpenFiles } from './open-files.js';
import { treatsCallersAlike } from './permissions/index.js';

const SLOW_MS = 30_000;
/** How long the kernel may take to let go of a mount that is no longer anywhere. */
const UNMOUNT_GRACE_MS = 2000;
/** Once everything is saved, nothing waits longer than this for an MDS to end the session. */
const SESSION_CLOSE_MS = 5000;

export interface SavedState {
  connection: FuseConnection;
  /** The file system may be renamed, or cease to be the default. The first release saved none. */
  fsId?: number | undefined;
  /** The MDS session's UUID. The table has it too, but dies with the keeper. */
  session?: string | undefined;
  /** Lock waits that a stopped server left unanswered. Their descriptor is the third. */
  waits?: string[] | undefined;
}

export interface ConnectOptions extends CallOptions {
  /** Whether the client replaces an evicted one, and so may write as soon as it has an MDS session. */
  reconnecting: boolean;
}

export interface MountHost {
  connect(options: ConnectOptions): Promise<RadosLease>;
  /** Runs once the client has its MDS session, and before it serves any request. It may refuse. */
  admit?(fs: CephFs, options: CallOptions): Promise<void>;
  /** The descriptors are the FUSE device, the table, and perhaps that of `waits`. */
  save(state: SavedState, descriptors: readonly number[]): Promise<void>;
  stateDirectory: string;
  budget: MemoryBudget;
  metadata: Record<string, string>;
  /** Whether the root's quota is the size of a volume, and so not its users' to change. */
  guardsQuota: boolean;
  /** Whether a mount that says nothing of `syncfs` has it, where the kernel allows. */
  syncfsByDefault?: boolean;
  log: Log;
}

type MountSpec = Omit<CephfsSpec, 'kind' | 'shared'>;

interface Served {
  fs: CephFs;
  ids: NodeIds;
  files: OpenFiles;
}

type State =
  | { name: 'resuming'; abandon: AbortController; done: Promise<void>; problem?: string }
  | { name: 'serving' | 'suspending' | 'unmounted'; served: Served; coherence: Coherence }
  | { name: 'closed' };

async function locate(spec: MountSpec): Promise<MountedAt | undefined> {
  const mount = await findMount(spec.mountPoint);
  return isCephfsMount(mount, spec) ? mount : undefined;
}

async function connect(
  spec: MountSpec,
  host: MountHost,
  table: RecoveryTable,
  { signal, fsId }: CallOptions & Pick<SavedState, 'fsId'>,
): Promise<Served> {
  const files = new OpenFiles(table);
  const { budget, log, metadata } = host;
  let connections = 0;
  const fs = await CephFs.mount({
    connect: (options) => host.connect({ ...options, reconnecting: connections++ > 0 }),
    fsName: spec.fsName,
    fsId,
    path: spec.path,
    budget,
    metadata: { ...metadata, mount_point: spec.mountPoint },
    log,
    stateObserver: files,
    signal,
  });
  return { fs, ids: new NodeIds(fs, table), files };
}

export class CephFsMount implements Attachment {
  /** Resolves when the mount is gone and everything is saved. It rejects if changes were lost that nobody was told of. */
  readonly ended: Promise<void>;
  readonly #server: FuseServer;
  /** Resolves when the mount is gone and only its MDS sessions remain. */
  readonly #saved = deferred();
  readonly #meters = new MountMeters();
  #state: State = { name: 'closed' };

  private constructor(
    private readonly spec: MountSpec,
    private readonly host: MountHost,
    private readonly descriptor: number,
    private readonly connection: FuseConnection,
    private readonly table: RecoveryTable,
    private readonly inherited?: FuseHandover,
  ) {
    this.#server = new FuseServer({ descriptor, connection, handover: inherited, log: host.log });
    this.ended = this.#server.ended.then((how) => (how === 'unmounted' ? this.#finish() : undefined));
    this.ended.catch((err) => host.log.error({ err }, 'the mount ended with a loss'));
  }

  /** `deadSession` is that of an earlier mount, whose capabilities would otherwise hold this one up until it timed out. */
  static async start(
    spec: MountSpec,
    host: MountHost,
    { signal, deadSession }: CallOptions & { deadSession?: string | undefined },
  ): Promise<CephFsMount> {
    const choices = chooseMount(spec.mountOptions ?? [], host.syncfsByDefault ?? false);
    const undo: (() => unknown)[] = [];
    try {
      const table = RecoveryTable.create(host.stateDirectory);
      undo.push(() => table.close());
      const served = await connect(spec, host, table, { signal });
      undo.push(() =>
        served.fs.unmount({ signal: AbortSignal.timeout(UNMOUNT_GRACE_MS) }).catch(() => served.fs.abort()),
      );
      if (deadSession) await tolerate(served.fs.cache.endSession(deadSession, { signal }), 'EPERM');
      await host.admit?.(served.fs, { signal });
      const readOnly = spec.readOnly || !served.fs.root.isLive;
      const idMapping = await treatsCallersAlike(served.fs, readOnly, { signal });
      if (!idMapping) host.log.info({}, "the key's MDS caps refuse some callers, so this mount cannot be id-mapped");
      const { descriptor, connection } = await mountFuse(spec.mountPoint, {
        source: sourceOf(spec),
        subtype: FUSE_SUBTYPE,
        options: [...choices.options, ...(readOnly ? ['ro'] : [])],
        blockDevice: readOnly ? 'none' : choices.blockDevice,
        syncfs: true,
        locks: true,
        acls: true,
        idMapping,
        autoInvalidateData: true,
        fileHandles: true,
        signal,
      });
      undo.push(
        () => unmount(spec.mountPoint, { lazy: true }),
        () => closeSync(descriptor),
      );
      await host.save({ connection, fsId: served.fs.id, session: served.fs.cache.session }, [
        descriptor,
        table.descriptor,
      ]);
      const place = await locate(spec);
      const mount = new CephFsMount(spec, host, descriptor, connection, table);
      mount.#serve(served, place);
      return mount;
    } catch (error) {
      for (const step of undo.reverse()) await step();
      throw error;
    }
  }

  /** Takes the descriptors. The mount's callers wait until Ceph answers. */
  static resume(
    spec: MountSpec,
    host: MountHost,
    { connection, fsId, waits }: SavedState,
    [descriptor, table, ofWaits]: number[],
  ): CephFsMount {
    if (descriptor === undefined || table === undefined)
      throw new CephError('ENOTCONN', 'the mount was lost with the engine that served it');
    const handover = waits && ofWaits !== undefined ? { descriptor: ofWaits, requests: waits } : undefined;
    if (!handover && ofWaits !== undefined) closeSync(ofWaits);
    const mount = new CephFsMount(spec, host, descriptor, connection, new RecoveryTable(table), handover);
    // Before the old session ends, and with it the capabilities that those grants rest on.
    for (const { node } of mount.table.read('file').values()) mount.#server.cache.invalidateAttributes(node);
    const abandon = new AbortController();
    mount.#state = { name: 'resuming', abandon, done: mount.#takeOver(fsId, abandon.signal) };
    return mount;
  }

  async #takeOver(fsId: number | undefined, signal: AbortSignal): Promise<void> {
    for (const backoff = new Backoff(200, 10_000); !signal.aborted;) {
      let served: Served | undefined;
      try {
        const place = await locate(this.spec);
        served = await connect(this.spec, this.host, this.table, { signal, fsId });
        const inheriting = served.files.inherit(served.fs, served.ids, { signal });
        await waitFor(
          inheriting,
          () => served?.fs.cache.describeOldestRequest() ?? 'the takeover of open files',
          signal,
        );
        await this.host.admit?.(served.fs, { signal });
        // From here on inherited lock waits are ours to answer, and must not be run again by a successor.
        await this.#save(served.fs);
        if (this.inherited) closeSync(this.inherited.descriptor);
        this.#serve(served, place);
        return;
      } catch (error) {
        served?.fs.abort();
        if (signal.aborted) return;
        if (this.#state.name === 'resuming') this.#state.problem = toError(error).message;
        this.host.log.warn({ err: error }, 'cannot take the mount over yet');
        await sleep(backoff.next(), 'the next attempt to take the mount over', signal).catch(() => {});
      }
    }
  }

  #save({ id, cache }: CephFs, handover?: FuseHandover): Promise<void> {
    const state = { connection: this.connection, fsId: id, session: cache.session, waits: handover?.requests };
    return this.host.save(state, [this.descriptor, this.table.descriptor, ...(handover ? [handover.descriptor] : [])]);
  }

  #serve(served: Served, place: MountedAt | undefined): void {
    const { fs, ids, files } = served;
    const { log, guardsQuota } = this.host;
    const nodeOf = (inode: Inode): bigint => ids.nodeOf(inode);
    const coherence = new Coherence({ cache: fs.cache, kernel: this.#server.cache, nodeOf, removals: files, log });
    fs.cache.observe(coherence);
    coherence.inherit(
      Array.from(files.all(), ({ inode }) => inode),
      files.removed(),
    );
    this.#server.locate(place);
    files.onNewSession = () =>
      void this.#save(fs).catch((err) => this.host.log.warn({ err }, 'cannot save the new session'));
    this.#state = { name: 'serving', served, coherence };
    this.#server.serve(
      adaptToFuse(new Nodes(fs, ids, coherence, files), { guardsQuota, connection: this.connection }),
      this.#meters.onAnswer,
    );
  }

  status(): AttachmentStatus {
    const state = this.#state;
    const transport = 'fuse';
    if (state.name === 'resuming')
      return { health: 'recovering', transport, problem: `waiting for ${this.#awaited()}` };
    if (state.name === 'closed' || state.name === 'unmounted')
      return { health: 'dead', transport, problem: 'it has been unmounted' };
    const { cache } = state.served.fs;
    const { outage } = cache;
    const slow = this.#server.requestAges.filter((age) => age > SLOW_MS);
    const losses = state.served.files.describeLosses();
    const counts = { slowRequests: slow.length, dataLost: losses !== undefined };
    if (outage) return { health: 'recovering', transport, problem: outage, ...counts };
    const awaited = cache.describeOldestRequest(SLOW_MS);
    const problem = losses ?? (awaited ? `a request is slow: it waits for ${awaited}` : describeSlowRequests(slow));
    return { health: 'healthy', transport, problem, ...counts, client: cache.address };
  }

  io(): IoCounts[] {
    return this.#meters.counts;
  }

  async settled({ signal }: CallOptions): Promise<void> {
    if (this.#state.name === 'resuming') await waitFor(this.#state.done, () => this.#awaited(), signal);
  }

  #awaited(): string {
    const state = this.#state;
    if (state.name !== 'resuming') return 'nothing';
    const [subject = 'Ceph'] = describeWaits(state.abandon.signal);
    return state.problem ? `${subject} (the last try failed: ${state.problem})` : subject;
  }

  /** Ends an attempt to take over, unless it has just succeeded. */
  async #stopResuming(): Promise<void> {
    if (this.#state.name !== 'resuming') return;
    this.#state.abandon.abort();
    await this.#state.done;
  }

  async suspend(): Promise<void> {
    await this.#stopResuming();
    const state = this.#state;
    if (state.name === 'resuming') {
      await this.#server.stop().then((copy) => copy && closeSync(copy.descriptor));
      return this.#close();
    }
    if (state.name !== 'serving') return this.ended.catch(() => {});
    const { fs, files } = state.served;
    state.name = 'suspending';
    state.coherence.withdraw();
    const handover = await this.#server.stop();
    if ((await this.#server.ended) === 'unmounted') return this.ended.catch(() => {});
    await fs.cache.leaveToSuccessor(files.all());
    // While files are open, the session stays for the successor to end: it holds their locks, and the deleted ones.
    if (files.isEmpty) {
      const closing = fs.unmount({ signal: AbortSignal.timeout(SESSION_CLOSE_MS) });
      await tolerate(
        closing.then(() => files.sessionClosed()),
        'ETIMEDOUT',
      );
    }
    fs.abort();
    await this.#save(fs, handover);
    if (handover) closeSync(handover.descriptor);
    this.#close();
  }

  /** Stops serving at once, and saves nothing. Calls fail from then on, or once nobody else has the descriptors. */
  async abort(): Promise<void> {
    if ('served' in this.#state) this.#state.served.fs.abort();
    await this.#stopResuming();
    if ('served' in this.#state) this.#state.served.fs.abort();
    await this.#server.stop().then((copy) => copy && closeSync(copy.descriptor));
    this.#close();
  }

  async stop({ signal }: CallOptions): Promise<void> {
    const { mountPoint } = this.spec;
    const mount = await findMount(mountPoint);
    if (isCephfsMount(mount)) await unmount(mountPoint, { signal });
    if (this.#state.name === 'serving' || this.#state.name === 'resuming') await this.#refuseIfBound(mount?.device);
    await dropMountCopies(mountPoint, { signal });
    await this.#stopResuming();
    if (this.#state.name === 'resuming') {
      await this.#server.stop();
      return this.#close();
    }
    const subject = (): string => {
      if (this.#state.name !== 'unmounted') return `the users of ${mountPoint} in other mount namespaces to let go`;
      return this.#state.served.fs.cache.describeSaving();
    };
    const ended = this.ended.catch(() => {});
    await waitFor(Promise.race([ended, this.#saved.promise]), subject, signal);
    await tolerate(waitFor(ended, 'the MDS to end the session', AbortSignal.timeout(SESSION_CLOSE_MS)), 'ETIMEDOUT');
  }

  /** The kernel unmounts a directory that has been bound elsewhere, so it is put back. */
  async #refuseIfBound(device: string | undefined): Promise<void> {
    const binds = (await readMounts()).filter((mount) => mount.device === device && isCephfsMount(mount));
    if (!binds[0] || !['serving', 'resuming'].includes(this.#state.name)) return;
    const whole = binds.find((mount) => mount.root === '/');
    if (whole) await bindMount(whole.mountPoint, this.spec.mountPoint);
    throw new CephError('EBUSY', `${this.spec.mountPoint} is still bound to ${binds[0].mountPoint}`);
  }

  async #finish(): Promise<void> {
    const state = this.#state;
    if (state.name === 'resuming' || state.name === 'closed') return;
    state.name = 'unmounted';
    try {
      await state.served.fs.unmount({ onSaved: this.#saved.resolve });
    } finally {
      this.#close();
    }
  }

  #close(): void {
    if (this.#state.name === 'closed') return;
    if (this.#state.name === 'resuming' && this.inherited) closeSync(this.inherited.descriptor);
    this.#state = { name: 'closed' };
    closeSync(this.descriptor);
    this.table.close();
  }
}
