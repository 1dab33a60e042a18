/**
 * Who may write to an image. The answer is one xattr of its header, changed only by compare-and-swap. It is apart from
 * RBD's exclusive lock, which moves to whoever asks and so says nothing about who has a file system mounted.
 */
import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { formatAddress, sameProcess, type EntityAddress } from '../../ceph/encoding/address.js';
import { Operation, type Pool } from '../../ceph/rados/index.js';
import { BLOCKLISTED, CephError, hasCode } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { CancelledError, sleep, type CallOptions } from '../../ceph/support/wait.js';
import { parseJson } from '../line-link.js';
import { parse, VolumeInUseError } from '../protocol.js';

const XATTR = 'cephlet.writers';

const DAY_SECONDS = 86_400;
/** Another node may only be cut off or paused, for any length of time. */
const RIVAL_FENCE_SECONDS = 5 * 365 * DAY_SECONDS;
/** Our own predecessor is known to be gone. Only its requests on the wire need to be kept out. */
const PREDECESSOR_FENCE_SECONDS = DAY_SECONDS;
/** A writer that is changing engines has no watch for a moment. It gets as long as Ceph gives a silent watcher. */
const HANDOVER_GRACE_MS = 30_000;
/** Long enough for `rbd snap create`, or a rival that lost, to close the image. */
const WATCHER_GRACE_MS = 5000;
const POLL_MS = 250;

const addressSchema = z.object({
  protocol: z.enum(['none', 'v1', 'v2', 'any', 'cidr']),
  host: z.string(),
  port: z.int(),
  nonce: z.int(),
});
const writerSchema = z.object({
  node: z.string(),
  engineId: z.string(),
  volumeId: z.string(),
  /** Whether it allows other writers that do. */
  shared: z.boolean(),
  address: addressSchema,
  /** Tells this entry from a later one of the same volume and client. */
  token: z.string(),
  /** It has no write in flight and will send none, so it needs no fencing. */
  stopped: z.boolean(),
});
const recordSchema = z.object({
  version: z.literal(1),
  writers: z.array(writerSchema),
  /** Writers that were displaced, until they are on the blocklist. Nobody writes while there are any. */
  unfenced: z.array(z.object({ address: addressSchema, seconds: z.int() })),
});

type Writer = z.infer<typeof writerSchema>;
type WriterRecord = z.infer<typeof recordSchema>;
export type Claimant = Pick<Writer, 'node' | 'engineId' | 'volumeId' | 'shared'>;

/** The volume has been taken from this node. */
export class FencedError extends CephError {
  override name = 'FencedError';

  constructor(message: string) {
    super(BLOCKLISTED, message);
  }
}

/** This node's earlier clients. */
export interface Previous {
  clients: EntityAddress[];
  stopped: boolean;
}

export interface ClaimTarget {
  pool: Pool;
  header: string;
  /** The image's name, for messages. */
  image: string;
  log: Log;
}

/** One client's claim. The client must be watching the header already, since a writer with no watch counts as dead. */
export class Claim {
  readonly #token = randomUUID();

  constructor(
    private readonly target: ClaimTarget,
    private readonly claimant: Claimant,
  ) {}

  /** Becomes a writer, in place of any rival that is dead or out of service. A live one is VolumeInUseError. */
  async acquire(outOfService: readonly string[], { signal }: CallOptions): Promise<void> {
    const graceEnd = Date.now() + HANDOVER_GRACE_MS;
    await this.#change(signal, async (record, watchers) => {
      const rivals = record.writers.filter(
        (writer) => !this.#isOurs(writer) && !(writer.shared && this.claimant.shared),
      );
      const inService = rivals.filter(({ node }) => !outOfService.includes(node));
      const live = inService.find(({ address }) => watchers.some((watcher) => sameProcess(watcher, address)));
      if (live) throw this.#inUse(live);
      const moving = inService.find(({ stopped }) => stopped);
      if (!moving || Date.now() > graceEnd) return this.#withUs(record, rivals);
      await sleep(POLL_MS, `node ${moving.node} to finish restarting its engine, or to turn out dead`, signal);
      return 'again';
    });
    await this.#fence(signal);
  }

  /** Moves this node's claim to our client. `check` comes first, and may refuse. */
  async inherit(check: (previous: Previous) => Promise<void>, { signal }: CallOptions): Promise<void> {
    await this.#change(signal, async (record) => {
      const previous = record.writers.find((writer) => this.#isOurs(writer));
      if (!previous) {
        const taker = record.writers[0] ? `node ${record.writers[0].node}` : 'another node';
        throw new FencedError(`${taker} has taken over image ${this.target.image}`);
      }
      // An earlier try to inherit may have moved the claim and got no further.
      await check({ stopped: previous.stopped, clients: [previous, ...record.unfenced].map(({ address }) => address) });
      return this.#withUs(record, []);
    });
    await this.#fence(signal);
  }

  /** Refuses an image that other clients, such as ceph-csi or `rbd map`, keep open. */
  async refuseWatchers(
    tolerated: number,
    { signal, ours = [] }: CallOptions & { ours?: EntityAddress[] },
  ): Promise<void> {
    const { pool, image } = this.target;
    for (const graceEnd = Date.now() + WATCHER_GRACE_MS; ;) {
      const others = (await this.#read(signal)).watchers
        .filter((address) => ![pool.client.address, ...ours].some((own) => sameProcess(address, own)))
        .map(formatAddress);
      if (others.length <= tolerated) return;
      if (Date.now() > graceEnd) {
        throw new VolumeInUseError(`image ${image} is open in ${others.join(', ')}`, { address: others[0]! });
      }
      await sleep(POLL_MS, `${others.join(', ')} to close image ${image}`, signal);
    }
  }

  /** Keeps the claim for a successor, who then need not fence us. */
  markStopped({ signal }: CallOptions): Promise<void> {
    return this.#changeOurEntry(signal, (writer) => [{ ...writer, stopped: true }]);
  }

  release({ signal }: CallOptions = {}): Promise<void> {
    return this.#changeOurEntry(signal, () => []);
  }

  #isOurs({ node, engineId, volumeId }: Writer): boolean {
    const { claimant } = this;
    return node === claimant.node && engineId === claimant.engineId && volumeId === claimant.volumeId;
  }

  #inUse({ node, address, volumeId }: Writer): VolumeInUseError {
    const holder = { node, address: formatAddress(address) };
    const message = `image ${this.target.image} is in use on node ${node} (${holder.address}), as volume ${volumeId}`;
    return new VolumeInUseError(message, holder);
  }

  #withUs(record: WriterRecord, rivals: readonly Writer[]): WriterRecord {
    const { address } = this.target.pool.client;
    const leaving = record.writers.filter((writer) => this.#isOurs(writer) || rivals.includes(writer));
    const displaced = leaving
      .filter((writer) => !writer.stopped && !sameProcess(writer.address, address))
      .map((writer) => ({
        address: writer.address,
        seconds: this.#isOurs(writer) ? PREDECESSOR_FENCE_SECONDS : RIVAL_FENCE_SECONDS,
      }));
    const us = { ...this.claimant, address, token: this.#token, stopped: false };
    const staying = record.writers.filter((writer) => !leaving.includes(writer));
    return { version: 1, writers: [...staying, us], unfenced: [...record.unfenced, ...displaced] };
  }

  /**
   * The claim moves first and the blocklist follows. So a displaced writer that finds itself blocklisted also finds
   * that the claim is not its own; and if we die in between, the next claimant finishes the job.
   */
  #fence(signal: AbortSignal | undefined): Promise<void> {
    const { pool, image, log } = this.target;
    return this.#change(signal, async (record) => {
      if (record.unfenced.length === 0) return 'unchanged';
      for (const { address, seconds } of record.unfenced) {
        // Adding an address again replaces its expiry, which somebody else may have set far later.
        if (seconds === PREDECESSOR_FENCE_SECONDS && pool.client.osdMap.isBlocklisted(address)) continue;
        log.warn({ image, client: formatAddress(address) }, 'fencing the previous writer');
        await pool.client.blocklist(address, { seconds, signal });
      }
      return { ...record, unfenced: [] };
    });
  }

  #changeOurEntry(signal: AbortSignal | undefined, replace: (writer: Writer) => Writer[]): Promise<void> {
    return this.#change(signal, (record) => {
      if (!record.writers.some(({ token }) => token === this.#token)) return 'unchanged';
      const writers = record.writers.flatMap((writer) => (writer.token === this.#token ? replace(writer) : [writer]));
      return { ...record, writers };
    });
  }

  async #change(signal: AbortSignal | undefined, decide: Decision): Promise<void> {
    const { pool, header } = this.target;
    for (;;) {
      const { stored, record, watchers } = await this.#read(signal);
      const next = await decide(record, watchers);
      if (next === 'unchanged') return;
      if (next === 'again') continue;
      const operation = new Operation().assertExists().compareXattr(XATTR, 'equal', stored);
      if (next.writers.length + next.unfenced.length === 0) operation.removeXattr(XATTR);
      else operation.setXattr(XATTR, JSON.stringify(next));
      try {
        await pool.operate(header, operation, { signal, fullTry: true });
        return;
      } catch (error) {
        if (error instanceof CancelledError || !hasCode(error, 'ECANCELED')) throw error;
      }
    }
  }

  async #read(signal?: AbortSignal): Promise<{ stored: string; record: WriterRecord; watchers: EntityAddress[] }> {
    const { pool, header, image } = this.target;
    const operation = new Operation();
    const xattrs = operation.getXattrs();
    const watchers = operation.listWatchers();
    await pool.operate(header, operation, { signal });
    const stored = xattrs.value.get(XATTR)?.toString() ?? '';
    const record = parseRecord(stored, `${header}, the header of ${image}`);
    const addresses = watchers.value.map(({ address }) => address);
    return { stored, record, watchers: addresses.filter((address) => !pool.client.osdMap.isBlocklisted(address)) };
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

function parseRecord(stored: string, object: string): WriterRecord {
  if (!stored) return { version: 1, writers: [], unfenced: [] };
  return parse(recordSchema, parseJson(stored), `cannot read xattr ${XATTR} of ${object}`);
}

type Outcome = WriterRecord | 'unchanged' | 'again';
type Decision = (record: WriterRecord, watchers: EntityAddress[]) => Promise<Outcome> | Outcome;
