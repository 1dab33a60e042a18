import { constants } from 'node:os';
import { CephError, hasCode, type ErrorCode } from '../support/errors.js';
import { flatten } from './flatten.js';
import { userSnapshot } from './header.js';
import { inTurn, type Maintenance } from './maintenance.js';
import { updateMetadata } from './metadata.js';
import { headerObject } from './object-names.js';
import { SnapshotFlag, type RequestId, type Task, type TaskMessage } from './peer-messages.js';
import { resize } from './resize.js';
import { createSnapshot } from './snapshot-create.js';
import { removeSnapshot } from './snapshot-remove.js';
import type { Input } from './store.js';

export const UNSUPPORTED = -constants.errno.EOPNOTSUPP;
const RESTART = -85;

const PROTECTED = 2;

/** librbd asks again after 30 s without word of a task, and so do we. */
const SILENCE_MS = 30_000;
const PROGRESS_MS = 5000;
/** How long to wait for a lock that has no answering owner to get one. */
const RETRY_MS = 1000;
/** How many finished tasks are remembered, in case their senders ask again. */
const REMEMBERED_TASKS = 256;

interface Handler<T extends Task> {
  perform(maintenance: Maintenance, task: T): Promise<void>;
  /** Whether we can do it for a peer. If not, the peer takes the lock and does it itself. */
  accepts?(task: T): boolean;
  /** What a task fails with when an earlier owner has done it already. */
  doneAlready?: ErrorCode;
}

const HANDLERS: { [O in Task['op']]: Handler<Task & { op: O }> } = {
  flatten: { perform: flatten, doneAlready: 'EINVAL' },
  resize: { perform: (maintenance, { size, allowShrink }) => resize(maintenance, size, allowShrink) },
  createSnapshot: {
    perform: (maintenance, { name, flags, earlyId }) => createSnapshot(maintenance, name, flags, earlyId),
    accepts: ({ scope, flags }) => scope.kind === 'user' && !(flags & SnapshotFlag.skipObjectMap),
    doneAlready: 'EEXIST',
  },
  removeSnapshot: {
    perform: (maintenance, { scope, name }) =>
      removeSnapshot(maintenance, scope.kind === 'trash' ? 'trash' : 'user', name),
    accepts: ({ scope }) => scope.kind === 'user' || scope.kind === 'trash',
    doneAlready: 'ENOENT',
  },
  renameSnapshot: {
    perform: (maintenance, { id, name }) =>
      editHeader(maintenance, 'snapshot_rename', (input) => input.u64(id).string(name)),
  },
  protectSnapshot: {
    async perform(maintenance, { name }) {
      const { header, target } = maintenance.state;
      const snapshot = userSnapshot(header, name);
      if (!snapshot) throw new CephError('ENOENT', `snapshot ${target.label}@${name} does not exist`);
      await editHeader(maintenance, 'set_protection_status', (input) => input.u64(snapshot.id).u8(PROTECTED));
    },
    accepts: ({ scope }) => scope.kind === 'user',
    doneAlready: 'EBUSY',
  },
  updateMetadata: {
    async perform({ state, peers }, { key, value }) {
      await updateMetadata(state.store, state.target.id, { [key]: value });
      await peers.announceHeader();
    },
  },
};

const handlerOf = (task: Task): Handler<Task> => HANDLERS[task.op] as Handler<Task>;

function editHeader(maintenance: Maintenance, method: string, input: Input): Promise<void> {
  const { state, peers } = maintenance;
  return inTurn(maintenance, async () => {
    await state.store.change(headerObject(state.target.id), method, input);
    await Promise.all([state.refresh(), peers.announceHeader()]);
  });
}

interface Outstanding {
  result?: number;
  /** Counts the owner's reports of progress. */
  reports: number;
}

/** Gets our tasks done by whoever owns the lock, and does the others' while we own it. */
export class Tasks {
  readonly #outstanding = new Map<RequestId, Outstanding>();
  readonly #served = new Map<RequestId, Promise<number>>();
  readonly #unreported = new Set<Promise<void>>();

  constructor(
    private readonly maintenance: Maintenance,
    /** Runs after each task that we perform, before anyone hears that it is done. */
    private readonly afterwards: () => Promise<void>,
  ) {}

  async run(task: Task, signal: AbortSignal | undefined): Promise<void> {
    const { state, lock } = this.maintenance;
    const { doneAlready } = handlerOf(task);
    for (let delegated = false; ;) {
      try {
        if (await lock.tryAcquire(signal)) return await state.waitFor(this.#perform(task), task.op, signal);
        delegated = true;
        const result = await this.#delegate(task, signal);
        if (result === UNSUPPORTED) {
          await lock.acquire(signal);
        } else if (result !== undefined) {
          await state.waitFor(state.refresh().then(this.afterwards), 'the header', signal);
          if (result === 0) return;
          throw CephError.fromResult(result, `${task.op} of image ${state.target.label} by ${lock.holder}`);
        }
      } catch (error) {
        if (delegated && doneAlready && !state.failure && hasCode(error, doneAlready)) return;
        if (!hasCode(error, 'ERESTART')) throw error;
      }
    }
  }

  async #perform(task: Task): Promise<void> {
    try {
      await handlerOf(task).perform(this.maintenance, task);
    } finally {
      await this.afterwards();
    }
  }

  /** The owner's result, or undefined if there is no telling who owns the lock and what became of the task. */
  async #delegate(task: Task, signal: AbortSignal | undefined): Promise<number | undefined> {
    const { state, peers, lock } = this.maintenance;
    const subject = `${lock.holder} to finish ${task.op}`;
    const request = peers.newRequest();
    const outstanding: Outstanding = { reports: 0 };
    const seen = peers.ownerChanges;
    const settled = (): boolean => outstanding.result !== undefined || peers.ownerChanges !== seen;
    this.#outstanding.set(request, outstanding);
    try {
      const [acceptance] = (await state.waitFor(peers.ask({ ...task, request }), subject, signal)).results;
      if (acceptance !== undefined && acceptance < 0) return acceptance;
      for (let reports = -1; reports !== outstanding.reports && !settled();) {
        reports = outstanding.reports;
        await state.untilOrAfter(settled, acceptance === undefined ? RETRY_MS : SILENCE_MS, subject, signal);
      }
      return outstanding.result;
    } finally {
      this.#outstanding.delete(request);
    }
  }

  onProgress(request: RequestId): void {
    const outstanding = this.#outstanding.get(request);
    if (outstanding) outstanding.reports++;
  }

  onComplete(request: RequestId, result: number): void {
    const outstanding = this.#outstanding.get(request);
    if (!outstanding) return;
    outstanding.result = result;
    this.maintenance.state.changed.notify();
  }

  /** The result to acknowledge a peer's request with, or undefined if the lock is not ours. */
  async serve(task: TaskMessage): Promise<number | undefined> {
    const { state, lock } = this.maintenance;
    const { request } = task;
    if (!lock.owned || state.failure) return undefined;
    if (handlerOf(task).accepts?.(task) === false) return UNSUPPORTED;
    if (request === undefined || /^0+$/.test(request)) return this.#resultOf(task);

    const result = this.#served.get(request) ?? this.#resultOf(task);
    this.#served.set(request, result);
    if (this.#served.size > REMEMBERED_TASKS) this.#served.delete(this.#served.keys().next().value!);
    const reported = this.#report(request, result).finally(() => this.#unreported.delete(reported));
    this.#unreported.add(reported);
    return 0;
  }

  async #resultOf(task: Task): Promise<number> {
    const { state } = this.maintenance;
    try {
      await this.#perform(task);
      return 0;
    } catch (error) {
      state.store.log.info({ image: state.target.label, op: task.op, err: error }, "a peer's request failed");
      // Our own troubles, such as being closed or blocklisted, are no reason for the peer to give up.
      if (state.failure) return RESTART;
      return -(error instanceof CephError ? error.errno : constants.errno.EIO);
    }
  }

  async #report(request: RequestId, outcome: Promise<number>): Promise<void> {
    const { peers } = this.maintenance;
    const timer = setInterval(() => void peers.tell({ op: 'progress', request, done: 0, total: 1 }), PROGRESS_MS);
    const result = await outcome;
    clearInterval(timer);
    // librbd repeats a task that has to start again under the same id.
    if (result < 0) this.#served.delete(request);
    await peers.tell({ op: 'complete', request, result });
  }

  /** Resolves when the peers have heard of every task that we began for them. */
  async settle(): Promise<void> {
    await Promise.all(this.#unreported);
  }
}
