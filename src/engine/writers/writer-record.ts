/**
 * Who may write to a volume. The answer is one xattr of a RADOS object, changed only by compare-and-swap, and a writer
 * shows that it lives by watching that object. For an image the object is its header. The record is apart from RBD's
 * exclusive lock, which moves to whoever asks and so says nothing about who has a file system mounted.
 *
 * The record moves first and the blocklist follows. So a displaced writer that finds itself blocklisted also finds that
 * the record no longer names it; and if the new writer dies in between, the next one finishes the job.
 */
import { randomUUID } from 'node:crypto';
import { formatAddress, sameProcess, type EntityAddress } from '../../ceph/encoding/address.js';
import { Operation, type Pool } from '../../ceph/rados/index.js';
import { BLOCKLISTED, CephError, hasCode } from '../../ceph/support/errors.js';
import { CancelledError, sleep, type CallOptions } from '../../ceph/support/wait.js';
import { VolumeInUseError } from '../control/protocol.js';
import { parseRecord, XATTR } from './format.js';
import type { DisplacedClient, StoredRecord, Writer, WriterIdentity } from './format.js';
import { admit, isSameWriter, withoutWriter, withWriter, type Presence } from './succession.js';

/** Long enough for `rbd snap create`, or a rival that lost, to close the image. */
const WATCHER_GRACE_MS = 5000;
const POLL_MS = 250;

/** The volume has been taken from this node, or may have been. */
export class FencedError extends CephError {
  override name = 'FencedError';

  constructor(message: string) {
    super(BLOCKLISTED, message);
  }
}

export interface RecordObject {
  pool: Pool;
  name: string;
  /** The volume as messages name it, such as `image disk`. */
  subject: string;
  /** Whether the object holds nothing but the record, and goes with the last entry. */
  disposable?: boolean;
}

/** The parts of an entry that change while its client lives. */
export type WriterState = Partial<Pick<Writer, 'stopped' | 'heldLock' | 'session'>>;

/** This node's entry, as a new client finds it. */
export interface PreviousWriter {
  entry: Writer;
  presence: Presence;
  /** The entry's client, and those before it: an earlier try may have moved the entry and got no further. */
  clients: EntityAddress[];
  others: Writer[];
}

interface Reading {
  stored: string;
  record: StoredRecord;
  /** Those that are not blocklisted. */
  watchers: EntityAddress[];
  presenceOf: (writer: Writer) => Presence;
}

type Outcome = StoredRecord | 'unchanged' | 'again';

/**
 * One client's access to the record. The client must be watching the object before it enters, since a writer with no
 * watch counts as dead. After entering, it may write once `fenceDisplaced` has resolved.
 */
export class WriterRecord {
  constructor(
    private readonly object: RecordObject,
    private readonly identity: WriterIdentity,
    private readonly token: string = randomUUID(),
  ) {}

  /** Enters in place of any rival that is dead or out of service. A live one is VolumeInUseError. */
  acquire(outOfService: readonly string[], state: WriterState, { signal }: CallOptions): Promise<void> {
    const { identity } = this;
    const since = performance.now();
    return this.#change(signal, async ({ record, presenceOf }) => {
      const admission = admit(record, presenceOf, { identity, outOfService, waitedMs: performance.now() - since });
      if (admission.name === 'admit') return withWriter(record, this.#entry(state), admission.displaced);
      if (admission.name === 'refuse') throw this.#inUse(admission.holder);
      await sleep(POLL_MS, `node ${admission.holder.node} to come back as a new client, or to turn out dead`, signal);
      return 'again';
    });
  }

  /** Enters beside whoever is there, for a volume that was already being written without an entry. */
  join(state: WriterState, { signal }: CallOptions): Promise<void> {
    return this.#change(signal, ({ record }) => withWriter(record, this.#entry(state), []));
  }

  /** Moves this node's entry to our client. `check` comes first, and may refuse. FencedError if there is no entry. */
  inherit(
    check: (previous: PreviousWriter) => Promise<WriterState> | WriterState,
    { signal }: CallOptions,
  ): Promise<void> {
    return this.#change(signal, async ({ record, presenceOf }) => {
      const entry = record.writers.find((writer) => isSameWriter(writer, this.identity));
      if (!entry) throw this.#takenOver(record);
      const state = await check({
        entry,
        presence: presenceOf(entry),
        clients: [entry, ...record.unfenced].map(({ address }) => address),
        others: record.writers.filter((writer) => writer !== entry),
      });
      return withWriter(record, this.#entry(state), []);
    });
  }

  /** What the cluster shows of the client that this node's entry names, if it has one. */
  async presence({ signal }: CallOptions): Promise<Presence | undefined> {
    const { record, presenceOf } = await this.#read(signal);
    const entry = record.writers.find((writer) => isSameWriter(writer, this.identity));
    return entry && presenceOf(entry);
  }

  /** Displaces the writers that are silent or on these nodes, and returns the nodes of the others that remain. */
  async displace(nodes: readonly string[], { signal }: CallOptions): Promise<string[]> {
    let remaining: Writer[] = [];
    await this.#change(signal, ({ record, presenceOf }) => {
      const us = this.#requireEntry(record);
      const isLost = (writer: Writer): boolean =>
        nodes.includes(writer.node) || (!writer.stopped && presenceOf(writer) === 'silent');
      const rivals = record.writers.filter((writer) => writer !== us && isLost(writer));
      remaining = record.writers.filter((writer) => writer !== us && !rivals.includes(writer));
      return rivals.length > 0 ? withWriter(record, us, rivals) : 'unchanged';
    });
    return remaining.map(({ node }) => node);
  }

  /** Calls `fence` for each displaced client and then strikes them out. Our entry takes `state` in the same write. */
  fenceDisplaced(
    fence: (client: DisplacedClient) => Promise<void>,
    state: WriterState,
    { signal }: CallOptions,
  ): Promise<void> {
    return this.#change(signal, async ({ record }) => {
      // A rival that has displaced us meanwhile has put our own client on the list.
      const us = this.#requireEntry(record);
      if (record.unfenced.length === 0) return 'unchanged';
      for (const client of record.unfenced) await fence(client);
      return { ...withWriter(record, { ...us, ...state }, []), unfenced: [] };
    });
  }

  /** FencedError if our entry is gone. */
  async verify({ signal }: CallOptions): Promise<void> {
    this.#requireEntry((await this.#read(signal)).record);
  }

  /** FencedError if our entry is gone. */
  update(state: WriterState, { signal }: CallOptions): Promise<void> {
    return this.#change(signal, ({ record }) => withWriter(record, { ...this.#requireEntry(record), ...state }, []));
  }

  release({ signal }: CallOptions = {}): Promise<void> {
    return this.#change(signal, ({ record, presenceOf }) => {
      const us = record.writers.find(({ token }) => token === this.token);
      return us ? withoutWriter(record, us, presenceOf) : 'unchanged';
    });
  }

  /** Refuses an image that other clients, such as ceph-csi or `rbd map`, keep open. */
  async refuseWatchers(
    tolerated: number,
    { signal, ours = [] }: CallOptions & { ours?: EntityAddress[] },
  ): Promise<void> {
    const { pool, subject } = this.object;
    for (const graceEnd = Date.now() + WATCHER_GRACE_MS; ;) {
      const others = (await this.#read(signal)).watchers
        .filter((address) => ![pool.client.address, ...ours].some((own) => sameProcess(address, own)))
        .map(formatAddress);
      if (others.length <= tolerated) return;
      if (Date.now() > graceEnd) {
        throw new VolumeInUseError(`${subject} is open in ${others.join(', ')}`, { address: others[0]! });
      }
      await sleep(POLL_MS, `${others.join(', ')} to close ${subject}`, signal);
    }
  }

  #entry(state: WriterState): Writer {
    return { ...this.identity, address: this.object.pool.client.address, token: this.token, stopped: false, ...state };
  }

  #requireEntry(record: StoredRecord): Writer {
    const entry = record.writers.find(({ token }) => token === this.token);
    if (!entry) throw this.#takenOver(record);
    return entry;
  }

  #takenOver({ writers }: StoredRecord): FencedError {
    const taker = writers.at(-1);
    return new FencedError(`${taker ? `node ${taker.node}` : 'another node'} has taken over ${this.object.subject}`);
  }

  #inUse({ node, address, volumeId }: Writer): VolumeInUseError {
    const holder = { node, address: formatAddress(address) };
    const message = `${this.object.subject} is in use on node ${node} (${holder.address}), as volume ${volumeId}`;
    return new VolumeInUseError(message, holder);
  }

  async #change(
    signal: AbortSignal | undefined,
    decide: (reading: Reading) => Promise<Outcome> | Outcome,
  ): Promise<void> {
    const { pool, name, disposable } = this.object;
    for (;;) {
      const reading = await this.#read(signal);
      const next = await decide(reading);
      if (next === 'unchanged') return;
      if (next === 'again') continue;
      const operation = new Operation().assertExists().compareXattr(XATTR, 'equal', reading.stored);
      if (next.writers.length + next.unfenced.length > 0) operation.setXattr(XATTR, JSON.stringify(next));
      else if (disposable) operation.remove();
      else operation.removeXattr(XATTR);
      try {
        await pool.operate(name, operation, { signal, fullTry: true });
        return;
      } catch (error) {
        if (error instanceof CancelledError || !hasCode(error, 'ECANCELED')) throw error;
      }
    }
  }

  async #read(signal?: AbortSignal): Promise<Reading> {
    const { pool, name, subject } = this.object;
    const operation = new Operation();
    const xattrs = operation.getXattrs();
    const listed = operation.listWatchers();
    await pool.operate(name, operation, { signal });
    const stored = xattrs.value.get(XATTR)?.toString() ?? '';
    const { osdMap } = pool.client;
    const watchers = listed.value.map(({ address }) => address).filter((address) => !osdMap.isBlocklisted(address));
    const presenceOf = ({ address }: Writer): Presence => {
      if (osdMap.isBlocklisted(address)) return 'blocklisted';
      return watchers.some((watcher) => sameProcess(watcher, address)) ? 'watching' : 'silent';
    };
    return { stored, record: parseRecord(stored, `${name}, for ${subject}`), watchers, presenceOf };
  }
}

/** Whether a node writes to the image through this client, as far as anyone has been told. */
export async function isWriter(
  pool: Pool,
  header: string,
  client: EntityAddress,
  options: CallOptions,
): Promise<boolean> {
  const operation = new Operation();
  const xattrs = operation.getXattrs();
  await pool.operate(header, operation, options);
  const { writers } = parseRecord(xattrs.value.get(XATTR)?.toString() ?? '', header);
  return writers.some(({ address }) => sameProcess(address, client));
}
