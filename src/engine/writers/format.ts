/** The writers' record as it is stored. A release that does not know an optional field drops it when it writes. */
import { z } from 'zod';
import { parseJson } from '../control/line-link.js';
import { parse } from '../control/protocol.js';

export const XATTR = 'cephlet.writers';

const DAY_SECONDS = 86_400;
/** Another node may only be cut off or paused, for any length of time. */
export const RIVAL_FENCE_SECONDS = 5 * 365 * DAY_SECONDS;
/** Our own predecessor is known to be gone. Only its requests on the wire need to be kept out. */
export const PREDECESSOR_FENCE_SECONDS = DAY_SECONDS;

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
  /** It has no write in flight and sends none while this is set, so it needs no fencing. */
  stopped: z.boolean(),
  /** It has RBD's exclusive lock and has not begun to give it up, so any other owner has broken the lock. */
  heldLock: z.boolean().optional(),
  /** Another writer left while this one had no watch. */
  missedWriter: z.boolean().optional(),
  /** The UUID of its MDS session, once that is open. */
  session: z.string().optional(),
});
const displacedSchema = z.object({ address: addressSchema, seconds: z.int(), session: z.string().optional() });
const recordSchema = z.object({
  version: z.literal(1),
  writers: z.array(writerSchema),
  /** Writers that were displaced, until they are on the blocklist. Nobody starts to write while there are any. */
  unfenced: z.array(displacedSchema),
});

export type Writer = z.infer<typeof writerSchema>;
export type DisplacedClient = z.infer<typeof displacedSchema>;
export type StoredRecord = z.infer<typeof recordSchema>;
/** What stays the same across the clients of one volume on one node. */
export type WriterIdentity = Pick<Writer, 'node' | 'engineId' | 'volumeId' | 'shared'>;

export function parseRecord(stored: string, object: string): StoredRecord {
  if (!stored) return { version: 1, writers: [], unfenced: [] };
  return parse(recordSchema, parseJson(stored), `cannot read xattr ${XATTR} of ${object}`);
}
