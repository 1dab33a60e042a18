/**
 * What the next worker must know of a mount, should this one die at any moment: a table of fixed-size records in an
 * unnamed file that the keeper holds. A change is one small write to memory, with no round trip to the keeper.
 */
import { randomUUID } from 'node:crypto';
import { closeSync, fstatSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { Caller, FileLock } from '../../ceph/cephfs/index.js';
import { DecodeError, Decoder } from '../../ceph/encoding/decoder.js';
import { Encoder } from '../../ceph/encoding/encoder.js';

export type RecoveryRecord =
  | { kind: 'session'; uuid: string }
  | { kind: 'snapshot'; tag: number; snapshot: bigint }
  | {
      kind: 'file';
      handle: bigint;
      node: bigint;
      flags: number;
      caller: Caller;
      failed: boolean;
      origin: { parent: bigint; hash: number };
      /** Without this, the kernel was told to go past its pages for a file that is open for writing only. */
      writesThroughPages: boolean;
    }
  | { kind: 'lock'; handle: bigint; lock: FileLock }
  /** The inode has acknowledged changes that are not in Ceph. */
  | { kind: 'risk'; inode: bigint }
  /** The inode has been deleted, and the kernel still uses it. */
  | { kind: 'removed'; inode: bigint };

type Kind = RecoveryRecord['kind'];
export type RecordOf<K extends Kind> = Extract<RecoveryRecord, { kind: K }>;

interface Codec<R> {
  /** A later cephlet must go on reading what an earlier one wrote. */
  code: number;
  encode(encoder: Encoder, record: R): unknown;
  decode(decoder: Decoder): R;
}

const CODECS: { [K in Kind]: Codec<RecordOf<K>> } = {
  session: {
    code: 1,
    encode: (e, { uuid }) => e.uuid(uuid),
    decode: (d) => ({ kind: 'session', uuid: d.uuid() }),
  },
  snapshot: {
    code: 2,
    encode: (e, { tag, snapshot }) => e.u32(tag).u64(snapshot),
    decode: (d) => ({ kind: 'snapshot', tag: d.u32(), snapshot: d.bigU64() }),
  },
  file: {
    code: 3,
    encode: (e, { handle, node, flags, caller, failed, origin, writesThroughPages }) =>
      e
        .u64(handle)
        .u64(node)
        .u32(flags)
        .u32(caller.uid)
        .u32(caller.gid)
        .bool(failed)
        .u64(origin.parent)
        .u32(origin.hash)
        .bool(writesThroughPages),
    decode: (d) => ({
      kind: 'file',
      handle: d.bigU64(),
      node: d.bigU64(),
      flags: d.u32(),
      caller: { uid: d.u32(), gid: d.u32() },
      failed: d.bool(),
      origin: { parent: d.bigU64(), hash: d.u32() },
      writesThroughPages: d.bool(),
    }),
  },
  lock: {
    code: 4,
    encode: (e, { handle, lock }) =>
      e
        .u64(handle)
        .bool(lock.rule === 'flock')
        .bool(lock.type === 'shared')
        .u64(lock.owner)
        .u32(lock.pid)
        .u64(lock.start)
        .u64(lock.end),
    decode: (d) => ({
      kind: 'lock',
      handle: d.bigU64(),
      lock: {
        rule: d.bool() ? 'flock' : 'fcntl',
        type: d.bool() ? 'shared' : 'exclusive',
        owner: d.bigU64(),
        pid: d.u32(),
        start: d.bigU64(),
        end: d.bigU64(),
      },
    }),
  },
  risk: {
    code: 5,
    encode: (e, { inode }) => e.u64(inode),
    decode: (d) => ({ kind: 'risk', inode: d.bigU64() }),
  },
  removed: {
    code: 6,
    encode: (e, { inode }) => e.u64(inode),
    decode: (d) => ({ kind: 'removed', inode: d.bigU64() }),
  },
};

/** Divides a page, so that no record is written in two parts. */
const SLOT_BYTES = 64;
const FREE = Buffer.alloc(1);

export class RecoveryTable {
  readonly #free: number[] = [];
  #slots: number;

  /** Takes the descriptor. */
  constructor(readonly descriptor: number) {
    const bytes = this.#readAll();
    this.#slots = bytes.length / SLOT_BYTES;
    for (let slot = 0; slot < this.#slots; slot++) if (bytes[slot * SLOT_BYTES] === 0) this.#free.push(slot);
  }

  /** In memory if possible: a write to a busy disk's file can stall the event loop. */
  static create(fallbackDirectory: string): RecoveryTable {
    const open = (directory: string): number => {
      const path = join(directory, `cephlet-${randomUUID()}`);
      const descriptor = openSync(path, 'wx+', 0o600);
      unlinkSync(path);
      return descriptor;
    };
    try {
      return new RecoveryTable(open('/dev/shm'));
    } catch {
      return new RecoveryTable(open(fallbackDirectory));
    }
  }

  /** The records of one kind, by slot. */
  read<K extends Kind>(kind: K): Map<number, RecordOf<K>> {
    const bytes = this.#readAll();
    const codec: Codec<RecordOf<K>> = CODECS[kind];
    const records = new Map<number, RecordOf<K>>();
    for (let at = 0; at < bytes.length; at += SLOT_BYTES) {
      if (bytes[at] === codec.code)
        records.set(at / SLOT_BYTES, codec.decode(new Decoder(bytes.subarray(at + 1, at + SLOT_BYTES))));
    }
    return records;
  }

  /** Returns the slot. */
  add(record: RecoveryRecord): number {
    const slot = this.#free.at(-1) ?? this.#slots;
    this.replace(slot, record);
    if (this.#free.pop() === undefined) this.#slots++;
    return slot;
  }

  replace(slot: number, record: RecoveryRecord): void {
    const codec = CODECS[record.kind] as Codec<RecoveryRecord>;
    const encoder = new Encoder(SLOT_BYTES).u8(codec.code);
    codec.encode(encoder, record);
    writeSync(this.descriptor, encoder.zeros(SLOT_BYTES - encoder.length).finish(), 0, SLOT_BYTES, slot * SLOT_BYTES);
  }

  remove(slot: number): void {
    writeSync(this.descriptor, FREE, 0, 1, slot * SLOT_BYTES);
    this.#free.push(slot);
  }

  close(): void {
    closeSync(this.descriptor);
  }

  #readAll(): Buffer {
    const bytes = Buffer.alloc(fstatSync(this.descriptor).size);
    if (bytes.length % SLOT_BYTES !== 0 || readSync(this.descriptor, bytes, 0, bytes.length, 0) !== bytes.length) {
      throw new DecodeError(`the mount's table is damaged: it has ${bytes.length} bytes`);
    }
    return bytes;
  }
}
