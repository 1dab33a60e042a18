import { CephError } from '../../support/errors.js';

export interface BudgetUser {
  /** Drops about `bytes` of data that can be read again, and says whether it still holds anything. */
  shed(bytes: number): boolean;
  startWriteBack(): void;
}

const MIB = 2 ** 20;

/** Bounds the file data that any number of mounts keep in memory. Half of it may be data not yet in RADOS. */
export class MemoryBudget {
  #cached = 0;
  #unwritten = 0;
  /** Least recently used first. */
  readonly #users = new Set<BudgetUser>();
  #lastUser: BudgetUser | undefined;
  readonly #dirtyUsers = new Set<BudgetUser>();

  constructor(readonly limit = 128 * MIB) {
    if (!(limit >= MIB)) throw new CephError('EINVAL', `the cache size must be at least 1 MiB, not ${limit} bytes`);
  }

  get cachedBytes(): number {
    return this.#cached;
  }

  get unwrittenBytes(): number {
    return this.#unwritten;
  }

  charge(bytes: number): void {
    this.#cached += bytes;
  }

  chargeUnwritten(bytes: number): void {
    this.#unwritten += bytes;
  }

  touch(user: BudgetUser): void {
    if (user === this.#lastUser) return;
    this.#lastUser = user;
    this.#users.delete(user);
    this.#users.add(user);
  }

  forget(user: BudgetUser): void {
    if (user === this.#lastUser) this.#lastUser = undefined;
    this.#users.delete(user);
  }

  setDirty(user: BudgetUser, dirty: boolean): void {
    if (dirty) this.#dirtyUsers.add(user);
    else this.#dirtyUsers.delete(user);
  }

  /** Evicts to make room for `bytes` more, and says whether they fit. */
  makeRoom(bytes: number): boolean {
    if (this.#cached + bytes <= this.limit) return true;
    const target = this.limit - this.limit / 16 - bytes;
    for (const user of this.#users) {
      if (this.#cached <= target) break;
      if (!user.shed(this.#cached - target)) this.forget(user);
    }
    return this.#cached + bytes <= this.limit;
  }

  /**
   * Whether `bytes` more may be left unwritten. If not, write-back is started, and the writer should go straight to
   * RADOS: a mount whose cluster is stuck must not make the others wait for its share.
   */
  admits(bytes: number): boolean {
    if (this.#unwritten + bytes <= this.limit / 2) return true;
    for (const user of this.#dirtyUsers) user.startWriteBack();
    return false;
  }
}
