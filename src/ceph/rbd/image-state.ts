import type { Pool } from '../rados/index.js';
import { CephError, hasCode } from '../support/errors.js';
import { Queue } from '../support/parallel.js';
import { Condition, describeWaits, waitFor, type WaitSubject } from '../support/wait.js';
import { checkUsable } from './features.js';
import { readHeader, snapshotById, userSnapshot, type Header, type SnapshotInfo } from './header.js';
import { ObjectMap } from './object-map.js';
import { dataPoolOf, loadStates, Parent, Reader } from './reader.js';
import type { Store } from './store.js';
import { Writer } from './writer.js';

export interface ImageTarget {
  id: string;
  label: string;
  snapshot: string | undefined;
  readOnly: boolean;
}

/** Everything that follows from one reading of the header. */
interface View {
  header: Header;
  /** The snapshot that is open, if it is one. */
  snapshot: SnapshotInfo | undefined;
  size: number;
  reader: Reader;
  writer: Writer;
}

/** What an open image knows about itself, and the gate that keeps writes away while that changes. */
export class ImageState {
  /** Its requests end when the image is abandoned. */
  readonly store: Store;
  readonly objectMap: ObjectMap;
  /** Notified when anything happens that a waiting call may care about. */
  readonly changed = new Condition();
  /** Changes of the header and of the lock's ownership take turns here. */
  readonly turns = new Queue();
  /** Why nothing can be done with the image any more. */
  failure: Error | undefined;
  /** When the newest reading of the header began, by `performance.now`. */
  readAt = 0;
  readonly failureListeners = new Set<(error: Error) => void>();

  #view: View | undefined;
  readonly #abandoned = new AbortController();
  readonly #refreshes = new Queue();
  #nextRefresh: Promise<void> | undefined;
  #writes = 0;
  #pauses = 0;

  constructor(
    store: Store,
    readonly target: ImageTarget,
  ) {
    this.store = store.withSignal(this.#abandoned.signal);
    this.objectMap = new ObjectMap(this.store, () => this.header);
  }

  /** There from the first refresh on. */
  get view(): View {
    return this.#view!;
  }

  get header(): Header {
    return this.view.header;
  }

  get paused(): boolean {
    return this.#pauses > 0;
  }

  fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.changed.notify();
    // Not from within the step that found out, which a listener that closes the image would cut into.
    for (const listener of this.failureListeners) queueMicrotask(() => listener(error));
  }

  /** Refuses new work, as a failure does, but tells nobody. */
  retire(): void {
    this.failure ??= new CephError('EBADF', `image ${this.target.label} is closed`);
    this.changed.notify();
  }

  /** Gives up every request but those for data. */
  abandon(): void {
    this.#abandoned.abort();
  }

  throwIfFailed(): void {
    if (this.failure) throw this.failure;
  }

  /** Lets a caller stop waiting for work that others share, or that must not be cut short. */
  waitFor<T>(work: Promise<T>, subject: WaitSubject, signal: AbortSignal | undefined): Promise<T> {
    return waitFor(work, () => this.#describe(subject), signal);
  }

  /** Rejects if the image fails first. */
  until(holds: () => boolean, subject: string, signal?: AbortSignal): Promise<void> {
    const test = (): boolean => (this.throwIfFailed(), holds());
    return this.changed.until(test, () => this.#describe(subject), signal);
  }

  /** As `until`, but it also resolves when the time is up. */
  async untilOrAfter(holds: () => boolean, milliseconds: number, subject: string, signal?: AbortSignal): Promise<void> {
    let expired = false;
    const timer = setTimeout(() => {
      expired = true;
      this.changed.notify();
    }, milliseconds);
    try {
      await this.until(() => expired || holds(), subject, signal);
    } finally {
      clearTimeout(timer);
    }
  }

  #describe(subject: WaitSubject): string {
    const [request] = describeWaits(this.#abandoned.signal);
    const what = `${typeof subject === 'string' ? subject : subject()} of image ${this.target.label}`;
    return request ? `${what}, and so for ${request}` : what;
  }

  beginWrite(): void {
    this.#writes++;
  }

  endWrite(): void {
    if (--this.#writes === 0 && (this.#pauses > 0 || this.failure)) this.changed.notify();
  }

  /** Holds new writes back until the function returned is called, once. */
  pause(): () => void {
    this.#pauses++;
    return () => {
      if (--this.#pauses === 0) this.changed.notify();
    };
  }

  /** Waits for the writes that began before a pause or a failure. */
  drain(): Promise<void> {
    return this.changed.until(() => this.#writes === 0, 'writes to finish');
  }

  async whilePaused<T>(work: () => Promise<T>): Promise<T> {
    const resume = this.pause();
    try {
      await this.drain();
      return await work();
    } finally {
      resume();
    }
  }

  /** Reads the header after this call. Once it resolves, no write that goes by an older one is under way. */
  refresh(): Promise<void> {
    return (this.#nextRefresh ??= this.#refreshes.run(async () => {
      this.#nextRefresh = undefined;
      try {
        await this.#refresh();
      } catch (error) {
        if (hasCode(error, 'ENOENT', 'ENOTSUP', 'EBADMSG')) this.fail(error as Error);
        throw error;
      }
    }));
  }

  async #refresh(): Promise<void> {
    const { store, target } = this;
    const startedAt = performance.now();
    const header = await readHeader(store, target.id);
    checkUsable(target.label, header.features, target.readOnly ? 'read' : 'write');
    const snapshot = this.#findSnapshot(header);
    const old = this.#view;
    if (old && !affectsData(old.header, header)) {
      this.#view = { ...old, header, snapshot };
    } else {
      const view = await this.#makeView(header, snapshot, old?.reader.dataPool ?? (await dataPoolOf(store, header)));
      await this.whilePaused(async () => {
        if (!header.objectMapValid) this.objectMap.forget();
        this.#view = view;
      });
    }
    this.readAt = startedAt;
    this.changed.notify();
  }

  /** By name at first, and from then on by id. One that has gone to the trash counts as deleted. */
  #findSnapshot(header: Header): SnapshotInfo | undefined {
    const { label, snapshot: name } = this.target;
    if (name === undefined) return undefined;
    const known = this.#view?.snapshot;
    const found = known ? snapshotById(header, known.id) : userSnapshot(header, name);
    if (found?.kind === 'user') return found;
    throw new CephError('ENOENT', `snapshot ${label}@${name} ${known ? 'has been deleted' : 'does not exist'}`);
  }

  async #makeView(header: Header, snapshot: SnapshotInfo | undefined, dataPool: Pool): Promise<View> {
    const { store, objectMap } = this;
    const { size, overlap } = snapshot ?? header;
    const parent =
      header.parent && overlap ? (this.#parentIfSame(header) ?? new Parent(store, header.parent)) : undefined;
    const states = snapshot ? await loadStates(store, header, snapshot) : objectMap;
    const reader = new Reader(dataPool, header, snapshot, parent, states);
    // A data write, and what it needs, is never abandoned half-way.
    const writer = new Writer(store.withSignal(undefined), header, reader, objectMap);
    return { header, snapshot, size, reader, writer };
  }

  #parentIfSame({ parent }: Header): Parent | undefined {
    const old = this.#view?.header.parent;
    return old?.imageId === parent?.imageId && old?.snapId === parent?.snapId ? this.#view?.reader.parent : undefined;
  }
}

function affectsData(before: Header, after: Header): boolean {
  const essence = (header: Header): string =>
    [
      header.size,
      header.snapContext.sequence,
      header.features.filter((feature) => feature !== 'operations'),
      header.parent?.imageId,
      [header, ...header.snapshots].map(({ id, overlap, objectMapValid }) => [id, overlap, objectMapValid]),
    ].join(';');
  return essence(before) !== essence(after);
}
