/** Who gives way to a new writer, and how the record changes. There is no I/O here. */
import { sameProcess } from '../../ceph/encoding/address.js';
import { PREDECESSOR_FENCE_SECONDS, RIVAL_FENCE_SECONDS } from './format.js';
import type { StoredRecord, Writer, WriterIdentity } from './format.js';

/** A writer that is changing engines has no watch for a moment. It gets as long as Ceph gives a silent watcher. */
export const HANDOVER_GRACE_MS = 30_000;
/** Blocklisting ends a client's watches at once, also on a live node that is about to come back as a new client. */
const RECONNECT_GRACE_MS = 5000;

/** What the cluster shows of a writer's client. */
export type Presence = 'watching' | 'silent' | 'blocklisted';

export type Admission =
  { name: 'refuse'; holder: Writer } | { name: 'wait'; holder: Writer } | { name: 'admit'; displaced: Writer[] };

export interface Applicant {
  identity: WriterIdentity;
  outOfService: readonly string[];
  waitedMs: number;
}

export const isSameWriter = (a: WriterIdentity, b: WriterIdentity): boolean =>
  a.node === b.node && a.engineId === b.engineId && a.volumeId === b.volumeId;

/**
 * Writers that share a volume displace each other too, once one is silent or out of service: the newcomer may be
 * taking its pod's place, and a write that the old node still has queued would land on top of newer ones.
 */
export function admit(
  { writers }: StoredRecord,
  presenceOf: (writer: Writer) => Presence,
  { identity, outOfService, waitedMs }: Applicant,
): Admission {
  const mayStay = (writer: Writer): boolean =>
    writer.shared &&
    identity.shared &&
    !outOfService.includes(writer.node) &&
    (writer.stopped || presenceOf(writer) === 'watching');
  const displaced = writers.filter((writer) => !isSameWriter(writer, identity) && !mayStay(writer));
  const inService = displaced.filter(({ node }) => !outOfService.includes(node));
  const live = inService.find((writer) => presenceOf(writer) === 'watching');
  if (live) return { name: 'refuse', holder: live };
  const graceOf = (writer: Writer): number => {
    if (writer.stopped) return HANDOVER_GRACE_MS;
    return presenceOf(writer) === 'blocklisted' ? RECONNECT_GRACE_MS : 0;
  };
  const returning = inService.find((writer) => waitedMs < graceOf(writer));
  return returning ? { name: 'wait', holder: returning } : { name: 'admit', displaced };
}

/** The record with `us` in place of our node's earlier entry and of `rivals`, whose clients are then to be fenced. */
export function withWriter(record: StoredRecord, us: Writer, rivals: readonly Writer[]): StoredRecord {
  const leaving = record.writers.filter((writer) => isSameWriter(writer, us) || rivals.includes(writer));
  const displaced = leaving
    .filter((writer) => !writer.stopped && !sameProcess(writer.address, us.address))
    .map((writer) => ({
      address: writer.address,
      seconds: isSameWriter(writer, us) ? PREDECESSOR_FENCE_SECONDS : RIVAL_FENCE_SECONDS,
      session: writer.session,
    }));
  const staying = record.writers.filter((writer) => !leaving.includes(writer));
  return { version: 1, writers: [...staying, us], unfenced: [...record.unfenced, ...displaced] };
}

/** The record once `us` has left. A writer that is away must not conclude on its return that it was alone. */
export function withoutWriter(
  record: StoredRecord,
  us: Writer,
  presenceOf: (writer: Writer) => Presence,
): StoredRecord {
  const writers = record.writers
    .filter((writer) => writer !== us)
    .map((writer) => (presenceOf(writer) === 'watching' ? writer : { ...writer, missedWriter: true }));
  return { ...record, writers };
}
