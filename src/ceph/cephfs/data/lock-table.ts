import type { FileLock } from '../wire/fields.js';

export interface HeldLock<Handle> extends FileLock {
  /** The open file through which it was taken. */
  handle: Handle;
}

/** The locks that this client holds on one file. The MDS does not journal them, so its successor asks us. */
export class LockTable<Handle> {
  all: readonly HeldLock<Handle>[] = [];

  /** Applies a granted lock or an unlock: it replaces what its owner had in the range. */
  apply(change: HeldLock<Handle>): void {
    const locks: HeldLock<Handle>[] = [];
    const added = { ...change };
    for (const lock of this.all) {
      const related = lock.rule === change.rule && lock.owner === change.owner;
      if (!related || lock.end + 1n < change.start || change.end + 1n < lock.start) {
        locks.push(lock);
      } else if (lock.type === change.type && lock.handle === change.handle) {
        if (lock.start < added.start) added.start = lock.start;
        if (lock.end > added.end) added.end = lock.end;
      } else {
        if (lock.start < change.start) locks.push({ ...lock, end: change.start - 1n });
        if (lock.end > change.end) locks.push({ ...lock, start: change.end + 1n });
      }
    }
    if (change.type !== 'unlock') locks.push(added);
    this.all = locks;
  }

  clear(): readonly HeldLock<Handle>[] {
    const { all } = this;
    this.all = [];
    return all;
  }
}
