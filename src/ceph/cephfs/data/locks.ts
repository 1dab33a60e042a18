/**
 * fcntl and flock locks, which the MDS arbitrates. Our table never shows a lock that the MDS has not granted: a lock is
 * recorded as its reply is taken in, and an unlock before it is sent. A wait is withdrawn by a second request, and its
 * own reply says whether that came in time. The counterpart is `ceph_lock_message` in the kernel.
 */
import type { Encoder } from '../../encoding/encoder.js';
import { CephError, hasCode } from '../../support/errors.js';
import { registerWait, sleep, type CancelledError } from '../../support/wait.js';
import { fetchAttributes } from '../ops/attributes.js';
import { pathOf, type Request } from '../requests/request.js';
import { Cap } from '../wire/constants.js';
import {
  decodeConflict,
  LOCK_TO_END,
  lockLength,
  lockOwner,
  LockRule,
  LockType,
  type FileLock,
} from '../wire/fields.js';
import type { Handle } from './file-state.js';
import type { HeldLock } from './lock-table.js';

/** `pid` is zero for a lock of another client, whose processes mean nothing here. */
export type Conflict = Pick<FileLock, 'type' | 'pid' | 'start' | 'end'>;

/** Added to a rule: withdraw a wait, and leave what is held. */
const INTERRUPT = 2;
const INTERRUPT_AGAIN_MS = 100;

function requestFor(
  op: 'getLock' | 'setLock',
  { inode, caller }: Handle,
  lock: FileLock,
  wait = false,
  ruleOffset = 0,
): Request {
  if (lock.start < 0n || lock.end < lock.start)
    throw new CephError('EINVAL', `cannot lock from ${lock.start} to ${lock.end}`);
  const args = (encoder: Encoder): void => {
    encoder
      .u8(LockRule[lock.rule] + ruleOffset)
      .u8(LockType[lock.type])
      .u64(lockOwner(lock))
      .u64(lock.pid);
    encoder.u64(lock.start).u64(lockLength(lock)).bool(wait);
  };
  return { op, caller, subject: inode, path: pathOf(inode), args };
}

function record(handle: Handle, lock: FileLock): void {
  handle.state.locks.apply({ ...lock, handle });
  handle.client.options.stateObserver?.locksChanged(handle.inode);
}

export async function testLock(handle: Handle, lock: FileLock): Promise<Conflict | undefined> {
  if (!handle.inode.isLive) return undefined;
  const { extra } = await handle.client.requests.run(requestFor('getLock', handle, lock));
  const conflict = decodeConflict(extra);
  if (!conflict) return undefined;
  const { type, start, end, pid, clientId } = conflict;
  return { type, start, end, pid: clientId === handle.client.rados.globalId ? pid : 0 };
}

export async function setLock(
  handle: Handle,
  lock: FileLock,
  wait: boolean,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { client, inode } = handle;
  // Nobody can change a snapshot, so there is nothing to be kept from.
  if (!inode.isLive) return;
  if (lock.type === 'unlock') {
    const request = requestFor('setLock', handle, lock);
    // First, so that no successor inherits a lock that the MDS has since given to another.
    record(handle, lock);
    await client.requests.run(request);
    return;
  }
  handle.assertUsable();
  // Locks are presented to a new MDS with the capability, and go when it does.
  if (!inode.caps.authority) await fetchAttributes(client, inode, Cap.Fa, handle.caller);

  let waiting = true;
  let cancellation: CancelledError | undefined;
  const withdraw = async (): Promise<void> => {
    // The MDS ignores this if it has not begun the wait yet.
    while (waiting) {
      await client.requests.run(requestFor('setLock', handle, { ...lock, type: 'unlock' }, false, INTERRUPT));
      if (waiting) await sleep(INTERRUPT_AGAIN_MS, 'a lock wait to end');
    }
  };
  const stopListening =
    signal && wait
      ? registerWait(signal, `a lock on ${inode.toString()}`, (error) => {
          cancellation = error;
          withdraw().catch((err) => client.log.debug({ err }, 'cannot withdraw a lock wait'));
        })
      : undefined;
  try {
    await client.requests.run({
      ...requestFor('setLock', handle, lock, wait),
      onReply({ result }) {
        waiting = false;
        if (result === 0) record(handle, lock);
      },
    });
  } catch (error) {
    throw cancellation && hasCode(error, 'EINTR') ? cancellation : error;
  } finally {
    waiting = false;
    stopListening?.();
  }
  if (!inode.caps.authority) await fetchAttributes(client, inode, Cap.Fa, handle.caller);
}

/** Drops the matching locks, with one request for each owner where it can. Undefined if there is no such lock. */
export function unlockWhere(handle: Handle, test: (lock: HeldLock<Handle>) => boolean): Promise<void> | undefined {
  const { locks } = handle.state;
  if (!locks.all.some(test)) return undefined;
  return (async () => {
    for (let lock; (lock = locks.all.find(test));) {
      const { rule, owner } = lock;
      const all = locks.all.every((other) => other.rule !== rule || other.owner !== owner || test(other));
      await setLock(handle, { ...lock, type: 'unlock', ...(all && { start: 0n, end: LOCK_TO_END }) }, false, undefined);
    }
  })();
}
