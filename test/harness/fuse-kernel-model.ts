/**
 * A model of what Linux caches for one file of a FUSE mount. The labels are those of the rules in docs/coherence.md.
 * Where kernels differ it is the one that helps least. Sizes count whole pages, and a page holds one number.
 */
import { Mutex, type Interleaving } from './interleaving.js';

export const PAGE = 65_536;
export const END_OF_FILE = -1;

interface Page {
  value: number | undefined;
  lock: Mutex;
}

export class KernelModel {
  size = 0;
  mode = 0;
  #known = false;
  #mtime = 0;
  #valid = false;
  /** fi->attr_version, against the connection's counter. */
  #version = 0;
  #sizeUnstable = false;
  readonly #inodeLock = new Mutex();
  readonly #pages = new Map<number, Page>();

  /** `server` answers requests. */
  constructor(
    private readonly order: Interleaving,
    private readonly server: any,
    private readonly readOnly: boolean,
  ) {}

  /** A1: a request waits to be read, and its caller waits to be woken. */
  async #request(method: string, ...args: unknown[]) {
    await this.order.pause();
    const reply = await this.server[method](...args);
    await this.order.pause();
    return reply;
  }

  async #ask(method: string, ...args: unknown[]) {
    const version = this.#version;
    const reply = await this.#request(method, ...args);
    // A5: a new inode starts with the size in the reply.
    if (!this.#known) [this.size, this.#known] = [reply.size, true];
    // A2
    if (version === this.#version && !this.#sizeUnstable) await this.#takeIn(reply);
    return reply;
  }

  async #takeIn({ size, mode, mtime, validSeconds }, watchesMtime = true) {
    const changed = size !== this.size || (watchesMtime && mtime !== this.#mtime);
    [this.size, this.mode, this.#mtime, this.#valid] = [size, mode, mtime, validSeconds > 0];
    this.#version++;
    // P2
    if (changed) await this.#dropPages(0, Infinity);
  }

  /** P3 */
  async #dropPages(start: number, end: number) {
    for (const [index, page] of Array.from(this.#pages)) {
      if (index < start || index >= end) continue;
      await this.order.pause();
      await page.lock.holding(async () => this.#pages.get(index) === page && this.#pages.delete(index));
    }
  }

  async #lockPage(index: number): Promise<[Page, () => void]> {
    for (;;) {
      const page = this.#pages.get(index) ?? { value: undefined, lock: new Mutex() };
      this.#pages.set(index, page);
      const unlock = await page.lock.lock();
      if (this.#pages.get(index) === page) return [page, unlock];
      unlock();
    }
  }

  #afterWrite(end: number) {
    this.size = Math.max(this.size, end);
    this.#valid = false;
    this.#version++;
  }

  async #refresh() {
    if (!this.#valid) await this.#ask('getattr', 'read');
  }

  // What programs do.

  /** N1: every path asks. */
  async statPath() {
    await this.#ask('lookup');
    return this.fstat();
  }

  /** A3: `stat` shows the reply, whether or not the kernel has taken it in. */
  async fstat() {
    return this.#valid ? { size: this.size, mode: this.mode } : this.#ask('getattr', 'stat');
  }

  lock() {
    return this.#request('barrier');
  }

  seekEnd() {
    return this.#inodeLock.holding(async () => (await this.#refresh(), this.size));
  }

  async read(index: number) {
    await this.#refresh();
    return this.load(index);
  }

  /** P1: a mapping or sendfile asks only for a page that is missing. */
  async load(index: number): Promise<number> {
    if (index >= this.size) return END_OF_FILE;
    const present = this.#pages.get(index)?.value;
    if (present !== undefined) return present;
    const [page, unlock] = await this.#lockPage(index);
    if (page.value === undefined) {
      const version = this.#version;
      const value = await this.#request('read', index);
      page.value = Math.max(value, 0);
      // A6
      if (value === END_OF_FILE && version === this.#version && index < this.size && !this.#sizeUnstable)
        [this.size, this.#version] = [index, version + 1];
    }
    unlock();
    return index >= this.size ? END_OF_FILE : page.value;
  }

  /** P4: a whole page is filled and unlocked before its write is sent. */
  write(index: number, value: number) {
    return this.#inodeLock.holding(async () => {
      this.#sizeUnstable = index >= this.size;
      const [page, unlock] = await this.#lockPage(index);
      page.value = value;
      unlock();
      await this.#request('write', index, value, false);
      this.#afterWrite(index + 1);
      this.#sizeUnstable = false;
    });
  }

  /** P5: the pages are left as they are. */
  writeDirectly(index: number, value: number) {
    return this.#inodeLock.holding(async () => {
      await this.#request('write', index, value, true);
      this.#afterWrite(index + 1);
    });
  }

  /** A4: the reply is always taken in. */
  setattr(changes: { size?: number; mode?: number; reload?: boolean }) {
    return this.#inodeLock.holding(async () => {
      this.#sizeUnstable = changes.size !== undefined;
      await this.#takeIn(await this.#request('setattr', changes), false);
      this.#sizeUnstable = false;
    });
  }

  // What the server does: a `KernelCache`.

  invalidateAttributes() {
    if (!this.#known) return false;
    this.#valid = false;
    this.#version++;
    return true;
  }

  async invalidateData(_: bigint, offset: number, length: number) {
    await this.order.pause();
    this.invalidateAttributes();
    await this.#dropPages(offset / PAGE, length === 0 ? Infinity : (offset + length) / PAGE);
    await this.order.pause();
  }

  async reload(_: bigint, way: string) {
    await this.order.pause();
    if (way === 'setattr' && this.readOnly) return 'read-only';
    await (way === 'setattr' ? this.setattr({ reload: true }) : this.#ask('getattr', 'stat'));
    await this.order.pause();
    return 'done';
  }
}
