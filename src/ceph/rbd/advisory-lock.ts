import { decodeAddress, type EntityAddress } from '../encoding/address.js';
import { Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { decodeEntityName, encodeEntityName, type EntityName } from '../encoding/entity.js';
import type { Operation } from '../rados/index.js';
import type { Input } from './store.js';

/** A holder of RBD's lock, which the OSD's `lock` class keeps on an image's header and on its object map. */
export interface LockHolder {
  name: EntityName;
  address: EntityAddress;
  cookie: string;
  tag: string;
}

/** Tells one holder from the other handles of the same client. */
export interface LockKey {
  cookie: string;
  tag: string;
}

const LOCK_NAME = 'rbd_lock';
const EXCLUSIVE = 1;
const MAY_RENEW = 1;
const FOR_EVER = { seconds: 0, nanoseconds: 0 };

function lockInput(fields?: Input): Buffer {
  return new Encoder().struct(1, 1, (encoder) => (encoder.string(LOCK_NAME), fields?.(encoder))).finish();
}

function addLockCall(operation: Operation, method: string, fields: Input): void {
  operation.callWrite('lock', method, lockInput(fields));
}

const putKey = (input: Encoder, { cookie, tag }: LockKey): Encoder => input.u8(EXCLUSIVE).string(cookie).string(tag);

/** EBUSY if another holds it. */
export function addLock(operation: Operation, key: LockKey): void {
  // Locking would create a missing object.
  operation.assertExists();
  addLockCall(operation, 'lock', (input) => putKey(input, key).string('').time(FOR_EVER).u8(MAY_RENEW));
}

export function addUnlock(operation: Operation, { cookie }: LockKey): void {
  addLockCall(operation, 'unlock', (input) => input.string(cookie));
}

export function addBreakLock(operation: Operation, { name, cookie }: LockHolder): void {
  addLockCall(operation, 'break_lock', (input) => encodeEntityName(input, name).string(cookie));
}

/** EBUSY unless we hold it. */
export function addAssertLocked(operation: Operation, key: LockKey): void {
  operation.call(
    'lock',
    'assert_locked',
    lockInput((input) => putKey(input, key)),
  );
}

export function addHolderRead(operation: Operation): () => LockHolder | undefined {
  const reply = operation.call('lock', 'get_info', lockInput());
  return () => {
    const decoder = new Decoder(reply.value);
    return decoder.struct('cls_lock_get_info_reply', 1, () => {
      const [holder] = decoder.list(() => ({
        ...decoder.struct('locker_id_t', 1, () => ({ name: decodeEntityName(decoder), cookie: decoder.string() })),
        address: decoder.struct('locker_info_t', 1, () => (decoder.time(), decodeAddress(decoder))),
      }));
      decoder.u8();
      return holder && { ...holder, tag: decoder.string() };
    });
  };
}
