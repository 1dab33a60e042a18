/**
 * Keeps a CephFS mount's entry in the writers' record in step with its Ceph clients. The invariant is that a client
 * which can write is named in the record, so that a new writer knows whom to fence:
 *
 * - A mount's first client writes nothing until `admit` has recorded its MDS session, which is open by then.
 * - A client that follows an eviction writes as soon as it has a session. Its address is recorded before it gets one.
 */
import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { CephFs } from '../../../ceph/cephfs/index.js';
import type { Pool, Watch } from '../../../ceph/rados/index.js';
import { Backoff } from '../../../ceph/support/backoff.js';
import { CephError, hasCode, toError, tolerate } from '../../../ceph/support/errors.js';
import { sleep, type CallOptions } from '../../../ceph/support/wait.js';
import type { AttachmentContext, ClientLease, StartOptions } from '../../attachment.js';
import type { CephfsSpec } from '../../control/protocol.js';
import { FencedError, WriterRecord } from '../../writers/writer-record.js';
import type { ConnectOptions } from '../mount.js';
import { evict } from './eviction.js';
import { findOrCreateRecord, locationSchema, type RecordLocation } from './record-location.js';

export const guardStateSchema = z.object({
  node: z.string(),
  /** Absent until this node has an entry. */
  location: locationSchema.optional(),
  /** Why the mount must never write again. */
  fenced: z.string().optional(),
});
export type GuardState = z.infer<typeof guardStateSchema>;

export interface GuardHost {
  spec: CephfsSpec;
  context: AttachmentContext;
  connect(options: CallOptions): Promise<ClientLease>;
  /** Called once, when `state.fenced` has been set. */
  onFenced(): void;
}

/** One of the mount's Ceph clients. */
interface Connection {
  lease: ClientLease;
  reconnecting: boolean;
  /** Aborts when the mount lets go of the client. */
  ended: AbortSignal;
  /** Set once the record names this client. */
  record?: WriterRecord;
}

export class WriterGuard {
  /** The same for all the mount's clients in this worker, so that any of them can give the entry up. */
  readonly #token = randomUUID();
  #connection: Connection | undefined;
  /** Set once the mount has been admitted. */
  #fs: CephFs | undefined;

  constructor(
    readonly state: GuardState,
    private readonly host: GuardHost,
  ) {}

  /** A client for the mount, unless another node has taken the volume. */
  async connect({ reconnecting, signal }: ConnectOptions): Promise<ClientLease> {
    if (this.state.fenced !== undefined) throw new FencedError(this.state.fenced);
    if (!reconnecting) this.#fs = undefined;
    const lease = await this.host.connect({ signal });
    const ending = new AbortController();
    const connection: Connection = { lease, reconnecting, ended: ending.signal };
    const release = (): Promise<void> => (ending.abort(), lease.release());
    const { location } = this.state;
    if (location) {
      try {
        const { record } = await this.#watch(connection, location, { signal });
        await record.inherit(() => ({ stopped: !this.#fs }), { signal });
        connection.record = record;
      } catch (error) {
        this.#fenceIfLost(error);
        await release();
        throw error;
      }
    }
    this.#connection = connection;
    if (this.#fs) void this.#recordNewSession(connection, this.#fs);
    return { client: lease.client, release };
  }

  /** Decides whether a new mount may write, and fences whom it displaces. VolumeInUseError if a live node has it. */
  async admitNew(fs: CephFs, { outOfService, signal }: StartOptions): Promise<void> {
    if (!fs.root.isLive) return;
    await this.#admit(fs, { signal }, async (connection, session) => {
      const { record, ...where } = await this.#enter(connection, fs, { signal }, (entering) =>
        entering.acquire(outOfService, { session }, { signal }),
      );
      const evictor = { fs, ...where, log: this.host.context.log };
      await record.fenceDisplaced((client) => evict(client, evictor, { signal }), {}, { signal });
    });
  }

  /** Lets a mount that was taken over from an earlier worker write. The mount has ended that worker's sessions. */
  async admitResumed(fs: CephFs, { signal }: CallOptions): Promise<void> {
    if (!fs.root.isLive) return;
    try {
      await this.#admit(fs, { signal }, async (connection, session) => {
        if (connection.record) return this.#recordSession(connection.record, session, { signal });
        // An engine that kept no record made the mount, and may have let other nodes make theirs.
        await this.#enter(connection, fs, { signal }, (record) => record.join({ session }, { signal }));
      });
    } catch (error) {
      if (this.state.location) this.#fenceIfLost(error);
      if (this.state.location || !hasCode(error, 'EACCES', 'EPERM', 'ENOSPC', 'EDQUOT')) throw error;
      this.host.context.log.warn({ error: toError(error).message }, 'other nodes will not be refused this volume');
      this.#fs = fs;
    }
  }

  /** Gives the entry up, once the mount has ended. An entry that stays behind is safe: the next writer fences it. */
  async release(options: CallOptions): Promise<void> {
    const { location } = this.state;
    if (!location) return;
    const lease = await this.host.connect(options);
    try {
      const { record } = await this.#open(lease, location, options);
      await tolerate(record.release(options), 'ENOENT');
    } finally {
      await lease.release();
    }
  }

  /** The mount may not go on if it lost its client meanwhile, since the record would name the wrong session. */
  async #admit(
    fs: CephFs,
    options: CallOptions,
    record: (connection: Connection, session: string) => Promise<void>,
  ): Promise<void> {
    const connection = this.#connection!;
    const assertConnected = (): void => {
      if (connection.ended.aborted) throw new CephError('ENOTCONN', 'the MDS evicted the client that was mounting');
    };
    if (connection.reconnecting) await openSession(fs, options);
    assertConnected();
    await record(connection, fs.cache.session);
    assertConnected();
    this.#fs = fs;
  }

  async #enter(
    connection: Connection,
    fs: CephFs,
    options: CallOptions,
    enter: (record: WriterRecord) => Promise<void>,
  ): Promise<{ record: WriterRecord; pool: Pool; object: string }> {
    const { spec, context } = this.host;
    const volume = { volumeId: context.volumeId, spec };
    for (;;) {
      const location = await findOrCreateRecord(connection.lease.client, fs, volume, options);
      let watch: Watch | undefined;
      try {
        const watched = await this.#watch(connection, location, options);
        watch = watched.watch;
        await enter(watched.record);
        this.state.location = location;
        connection.record = watched.record;
        return { record: watched.record, pool: watched.pool, object: location.object };
      } catch (error) {
        await watch?.unwatch(options).catch(() => {});
        // The last writer removes the object as it leaves.
        if (!hasCode(error, 'ENOENT')) throw error;
      }
    }
  }

  async #open(
    { client }: ClientLease,
    { pool: poolId, namespace, object }: RecordLocation,
    { signal }: CallOptions,
  ): Promise<{ record: WriterRecord; pool: Pool }> {
    const { spec, context } = this.host;
    const pool = await client.pool(poolId, { namespace, signal });
    const identity = { node: this.state.node, engineId: context.engineId, volumeId: context.volumeId, shared: false };
    const target = { pool, name: object, subject: `directory ${spec.path}`, disposable: true };
    return { pool, record: new WriterRecord(target, identity, this.#token) };
  }

  /** A client whose watch was interrupted may have been displaced without ever meeting the blocklist. */
  async #watch(
    connection: Connection,
    location: RecordLocation,
    options: CallOptions,
  ): Promise<{ record: WriterRecord; pool: Pool; watch: Watch }> {
    const { record, pool } = await this.#open(connection.lease, location, options);
    const verify = async (): Promise<void> => {
      await connection.record?.verify({ signal: connection.ended }).catch((error: unknown) => this.#fenceIfLost(error));
    };
    const handlers = { onNotify: verify, onRestored: () => void verify(), onEnded: () => void verify() };
    return { record, pool, watch: await pool.watch(location.object, handlers, options) };
  }

  /** Never fails. */
  async #recordNewSession({ record, ended: signal }: Connection, fs: CephFs): Promise<void> {
    for (const backoff = new Backoff(100, 5000); record && !signal.aborted;) {
      try {
        await openSession(fs, { signal });
        return await this.#recordSession(record, fs.cache.session, { signal });
      } catch (error) {
        if (signal.aborted || this.#fenceIfLost(error, { fromRecord: false })) return;
        this.host.context.log.warn({ error: toError(error).message }, 'cannot record the new MDS session yet');
        await sleep(backoff.next(), 'the next try to record the session', signal).catch(() => {});
      }
    }
  }

  /** The displaced clients that remain are this mount's own, which were evicted or which it has evicted. */
  async #recordSession(record: WriterRecord, session: string, options: CallOptions): Promise<void> {
    await record.update({ session, stopped: false }, options);
    await record.fenceDisplaced(() => Promise.resolve(), {}, options);
  }

  /** A record whose object is missing was taken by a node that has since left. */
  #fenceIfLost(error: unknown, { fromRecord = true } = {}): boolean {
    const missing = fromRecord && hasCode(error, 'ENOENT');
    if (!missing && !(error instanceof FencedError)) return false;
    if (this.state.fenced !== undefined) return true;
    this.state.fenced = missing
      ? `another node has taken over directory ${this.host.spec.path}`
      : toError(error).message;
    this.host.onFenced();
    return true;
  }
}

/** A client that has just reconnected has no capabilities, so it needs an MDS session to answer this. */
async function openSession(fs: CephFs, options: CallOptions): Promise<void> {
  await fs.stat(fs.root, options);
}
