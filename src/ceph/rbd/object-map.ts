import { NO_SNAPSHOT, Operation } from '../rados/index.js';
import { hasCode, toError, tolerate } from '../support/errors.js';
import { settleAll } from '../support/parallel.js';
import { deferred, type Deferred } from '../support/wait.js';
import { addAssertLocked, addBreakLock, addHolderRead, addLock, addUnlock } from './advisory-lock.js';
import { Flag, type Header } from './header.js';
import { headerObject, mapObject } from './object-names.js';
import { ObjectState, ObjectStates } from './object-states.js';
import { addChange, type Input, type Store } from './store.js';

/** The map has a lock of its own, so that the OSD refuses updates from an earlier owner of the image. */
const MAP_LOCK = { cookie: '', tag: '' };

/** The errors of a map that is missing, damaged, too short or no longer ours, as opposed to out of reach. */
export const MAP_FAULTS = ['ENOENT', 'EINVAL', 'EBADMSG', 'ERANGE', 'ESTALE', 'EBUSY'] as const;

/** Objects from `first` up to but without `end`, which all take one state. */
interface Run {
  first: number;
  end: number;
  state: ObjectState;
}

/** With `onlyFrom`, objects in any other state are left as they are. */
export function runInput({ first, end, state }: Run, onlyFrom?: ObjectState): Input {
  return (input) => {
    input.u64(first).u64(end).u8(state);
    return onlyFrom === undefined ? input.bool(false) : input.bool(true).u8(onlyFrom);
  };
}

export const resizeInput =
  (count: number): Input =>
  (input) =>
    input.u64(count).u8(ObjectState.absent);

/** The encoded map of the image or of a snapshot. */
export async function loadMap(store: Store, id: string, snapId?: bigint): Promise<Buffer> {
  const reply = await store.call(mapObject(id, snapId), 'object_map_load');
  return reply.raw(reply.remaining);
}

/** Tells every client not to trust a map until `rbd object-map rebuild` has run. */
export async function flagInvalid(store: Store, header: Header, snapId: bigint, cause: unknown): Promise<void> {
  const flags = Flag.objectMapInvalid | (header.features.includes('fast-diff') ? Flag.fastDiffInvalid : 0n);
  const fields = { image: store.label(header.id), err: cause };
  store.log.warn(fields, 'flagging an object map as invalid; `rbd object-map rebuild` mends it');
  await store.send(headerObject(header.id), (operation) => {
    operation.assertExists();
    addChange(operation, 'set_flags', (input) => input.u64(flags).u64(flags).u64(snapId));
  });
}

/** Changes the map of a snapshot, or flags it as invalid if that cannot be done. */
export async function updateSnapshotMap(
  store: Store,
  header: Header,
  snapId: bigint,
  method: string,
  input: Input,
): Promise<void> {
  try {
    await store.change(mapObject(header.id, snapId), method, input);
  } catch (error) {
    if (!hasCode(error, ...MAP_FAULTS)) throw error;
    await tolerate(flagInvalid(store, header, snapId, error), 'ENOENT');
  }
}

/**
 * The image's own object map, in use while we own the exclusive lock. An object is marked before it is created and
 * unmarked after it is removed, so one that the map calls absent is absent.
 */
export class ObjectMap {
  /** As in RADOS. Undefined while the map cannot be trusted: I/O then goes on as if there were none. */
  #states: ObjectStates | undefined;
  #batch: { changes: Map<number, ObjectState>; stored: Deferred<void> } | undefined;
  #flushing = false;
  #locked = false;

  constructor(
    private readonly store: Store,
    private readonly header: () => Header,
  ) {}

  get valid(): boolean {
    return this.#states !== undefined;
  }

  get #object(): string {
    return mapObject(this.header().id);
  }

  get(object: number): ObjectState | undefined {
    return this.#states?.get(object);
  }

  async open(): Promise<void> {
    if (!this.header().objectMapValid) return;
    this.#locked = true;
    await this.#invalidOnFault(async () => {
      // Requests to one object are served in order, so nobody changes the map between these two.
      const [locked, bytes] = await settleAll([this.#tryLock(), loadMap(this.store, this.header().id)]);
      if (locked) return this.#adopt(bytes);
      const holder = (await this.store.send(this.#object, addHolderRead))();
      if (holder) await this.store.send(this.#object, (operation) => addBreakLock(operation, holder));
      await this.store.send(this.#object, (operation) => addLock(operation, MAP_LOCK));
      return this.#adopt(await loadMap(this.store, this.header().id));
    });
  }

  async #tryLock(): Promise<boolean> {
    const locked = this.store.send(this.#object, (operation) => (addLock(operation, MAP_LOCK), true));
    return (await tolerate(locked, 'EBUSY')) ?? false;
  }

  async #adopt(bytes: Buffer): Promise<void> {
    const states = ObjectStates.decode(bytes);
    const { layout, size } = this.header();
    if (states.count >= layout.objectCount(size)) this.#states = states;
    else await this.#invalidate(new Error(`it has only ${states.count} objects`));
  }

  /** Stops using the map, and leaves it as it is in RADOS. */
  forget(): void {
    this.#states = undefined;
  }

  async close(): Promise<void> {
    this.forget();
    if (!this.#locked) return;
    this.#locked = false;
    const unlocked = this.store.withSignal(undefined).send(this.#object, (operation) => addUnlock(operation, MAP_LOCK));
    await tolerate(unlocked, 'ENOENT');
  }

  /** Resolves once RADOS has the new state. Changes that come together are sent together. */
  set(object: number, state: ObjectState): Promise<void> {
    const batch = (this.#batch ??= { changes: new Map(), stored: deferred() });
    batch.changes.set(object, state);
    if (!this.#flushing) {
      this.#flushing = true;
      queueMicrotask(() => void this.#flush());
    }
    return batch.stored.promise;
  }

  async #flush(): Promise<void> {
    for (let batch; (batch = this.#batch);) {
      const { changes, stored } = batch;
      this.#batch = undefined;
      try {
        if (this.valid) await this.#invalidOnFault(() => settleAll(runsOf(changes).map((run) => this.#storeRun(run))));
        stored.resolve();
      } catch (error) {
        stored.reject(toError(error));
      }
    }
    this.#flushing = false;
  }

  /** One request for each run: the steps of a compound one would not see each other's writes. */
  async #storeRun(run: Run): Promise<void> {
    const operation = new Operation();
    addAssertLocked(operation, MAP_LOCK);
    addChange(operation, 'object_map_update', runInput(run));
    // These belong to data writes, so they wait in a full pool and are never abandoned.
    await this.store.pool.operate(this.#object, operation);
    for (let object = run.first; object < run.end; object++) this.#states?.set(object, run.state);
  }

  /** Runs a method that changes the whole map, and takes over the result. Writes must be paused. */
  async rewrite(method: string, input?: Input): Promise<void> {
    if (!this.valid) return;
    try {
      await this.#invalidOnFault(() =>
        this.store.send(this.#object, (operation) => {
          addAssertLocked(operation, MAP_LOCK);
          addChange(operation, method, input);
        }),
      );
    } finally {
      if (this.valid) await this.#invalidOnFault(async () => this.#adopt(await loadMap(this.store, this.header().id)));
    }
  }

  async #invalidOnFault(use: () => Promise<unknown>): Promise<void> {
    try {
      await use();
    } catch (error) {
      if (!hasCode(error, ...MAP_FAULTS)) throw error;
      await this.#invalidate(error);
    }
  }

  /** The flag goes first: until it is stored, no write may pass the map by. */
  async #invalidate(cause: unknown): Promise<void> {
    await flagInvalid(this.store, this.header(), NO_SNAPSHOT, cause);
    this.forget();
  }
}

function runsOf(changes: Map<number, ObjectState>): Run[] {
  const runs: Run[] = [];
  for (const [object, state] of [...changes].sort(([a], [b]) => a - b)) {
    const last = runs.at(-1);
    if (last?.end === object && last.state === state) last.end++;
    else runs.push({ first: object, end: object + 1, state });
  }
  return runs;
}
