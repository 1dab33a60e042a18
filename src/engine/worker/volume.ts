import { randomUUID } from 'node:crypto';
import { closeSync } from 'node:fs';
import { parseKey } from '../../ceph/auth/key.js';
import { parseMonitors } from '../../ceph/mon/monitor-addresses.js';
import { CephError, toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { Condition, describeWaits, throwIfCancelled } from '../../ceph/support/wait.js';
import type { Attachment, AttachmentContext, Predecessor } from '../attachment.js';
import type { ClientPool } from './client-pool.js';
import type { VolumeTransfer } from '../control/calls.js';
import { isSameIdentity, kindOf } from './kinds.js';
import type { AttachmentStatus, AttachRequest, Credentials, VolumeMetrics, VolumeStatus } from '../control/protocol.js';
import type { VolumeRecord } from '../state-directory.js';
import { VolumeLogin } from './volume-login.js';

/** What a volume needs of the worker that it is in. */
export interface VolumeHost {
  engineId: string;
  stateDirectory: string;
  log: Log;
  clients: ClientPool;
  /** Without `descriptors`, the keeper keeps those that it has. */
  save(transfer: VolumeTransfer, descriptors?: readonly number[]): Promise<void>;
  forget(volumeId: string): Promise<void>;
}

/** The predecessor goes on serving meanwhile, but a cluster that is out of reach must not hold up an upgrade. */
const PREPARE_LIMIT_MS = 5000;

type State =
  | { name: 'absent' }
  | { name: 'attaching' | 'expected' | 'resuming'; record: VolumeRecord }
  | { name: 'served'; record: VolumeRecord; attachment: Attachment }
  | { name: 'dead'; record: VolumeRecord; problem: string };

/** One volume id in the worker. Its operations take turns, and wait for no other volume's. */
export class Volume {
  readonly #log: Log;
  readonly #changed = new Condition();
  #state: State = { name: 'absent' };
  #login: VolumeLogin | undefined;
  #turn: { action: string; signal: AbortSignal | undefined } | undefined;

  constructor(
    readonly id: string,
    private readonly host: VolumeHost,
  ) {
    this.#log = withFields(host.log, { volumeId: id });
  }

  get status(): VolumeStatus | undefined {
    if (this.#state.name === 'absent') return undefined;
    const { spec, labels } = this.#state.record;
    return { volumeId: this.id, spec, labels, ...this.#health(this.#state), refusedUser: this.#login?.refusedUser };
  }

  get metrics(): VolumeMetrics | undefined {
    const { status } = this;
    return status && { ...status, io: this.#state.name === 'served' ? this.#state.attachment.io() : undefined };
  }

  attach(request: AttachRequest, signal: AbortSignal): Promise<VolumeStatus | undefined> {
    return this.#inTurn('attach', signal, async () => {
      if (this.#state.name === 'dead' && this.#state.record.attached && this.#hasSpecOf(request)) {
        this.#logIn(request.credentials);
        await this.#resume(this.#state.record, { cause: 'restart', descriptors: [] });
      }
      if (this.#state.name === 'served') await this.#confirm(this.#state.attachment, request, signal);
      const health = this.status?.health;
      if (health === 'dead' || health === 'fenced') await this.#remove(signal);
      if (this.#state.name === 'absent') await this.#start(request, signal);
      return this.#fenceWriters(request.outOfService ?? [], signal);
    });
  }

  fenceWriters(outOfService: readonly string[], signal: AbortSignal): Promise<VolumeStatus | undefined> {
    return this.#inTurn('fencing', signal, () => this.#fenceWriters(outOfService, signal));
  }

  detach(signal: AbortSignal): Promise<void> {
    return this.#inTurn('detach', signal, () => this.#remove(signal));
  }

  async waitForSize(size: number, signal: AbortSignal): Promise<VolumeStatus | undefined> {
    const state = await this.#inTurn('size check', signal, () => Promise.resolve(this.#state));
    if (state.name === 'dead') throw new CephError('ENOTCONN', `volume ${this.id} is dead: ${state.problem}`);
    if (state.name !== 'served') throw new CephError('ENOENT', `volume ${this.id} is not attached`);
    if (!state.attachment.waitForSize) throw new CephError('EINVAL', `volume ${this.id} is not a block device`);
    await state.attachment.waitForSize(size, { signal });
    return this.status;
  }

  replaceKey(login: Pick<Credentials, 'user' | 'key'>, signal: AbortSignal): Promise<void> {
    parseKey(login.key);
    return this.#inTurn('change of key', signal, () => {
      if (this.#state.name !== 'served' || !this.#login)
        throw new CephError('ENOENT', `volume ${this.id} is not attached`);
      this.#login.change({ ...this.#login.credentials, ...login });
      return this.#save(this.#record);
    });
  }

  /** Takes no turn, since whatever has the turn may be waiting for these monitors. */
  addMonitors(monitors: string[]): void {
    parseMonitors(monitors);
    this.#login?.addMonitors(monitors);
  }

  prepareToStop(options: { failStalled: boolean }): void {
    if (this.#state.name === 'served') this.#state.attachment.prepareToStop?.(options);
  }

  /** Takes the volume from the keeper. Its status shows that at once. */
  adopt({ record, credentials, cause }: VolumeTransfer, descriptors: number[]): Promise<void> {
    this.#state = { name: cause === 'expected' ? 'expected' : 'resuming', record };
    this.#logIn(credentials);
    if (cause !== 'expected' && credentials && record.attached) {
      return this.#takeTurn('restart', undefined, () => this.#resume(record, { cause, descriptors }));
    }
    for (const descriptor of descriptors) closeSync(descriptor);
    if (cause === 'expected') return credentials && record.attached ? this.#prepare(record) : Promise.resolve();
    const problem = record.attached
      ? 'the engine stopped without handing it over, and needs its key again'
      : 'the engine stopped while attaching it';
    return this.#takeTurn('restart', undefined, () => this.#die(record, problem));
  }

  /** Takes no turn, so that it holds up no detach. */
  async settled(signal: AbortSignal): Promise<void> {
    if (this.#state.name === 'served') await this.#state.attachment.settled({ signal });
  }

  /** The outgoing engine has detached the volume after all. */
  abandon(): void {
    this.#login?.release();
    this.#state = { name: 'absent' };
    this.#changed.notify();
  }

  /** Stops serving, and leaves the volume to the keeper. */
  suspend(): Promise<void> {
    return this.#inTurn('handover', undefined, async () => {
      try {
        if (this.#state.name === 'served') await this.#state.attachment.suspend();
      } finally {
        this.#login?.release();
        this.#state = { name: 'absent' };
      }
    });
  }

  #health(state: Exclude<State, { name: 'absent' }>): AttachmentStatus {
    switch (state.name) {
      case 'attaching':
        return { health: 'attaching', problem: this.#waits() && `waiting for ${this.#waits()}` };
      case 'expected':
        return { health: 'recovering', problem: 'the previous engine is handing it over' };
      case 'resuming':
        return { health: 'recovering', problem: 'a new worker is taking it over' };
      case 'served':
        return state.attachment.status();
      case 'dead':
        return { health: 'dead', problem: state.problem };
    }
  }

  get #record(): VolumeRecord {
    if (this.#state.name === 'absent') throw new CephError('ENOENT', `volume ${this.id} is not attached`);
    return this.#state.record;
  }

  #logIn(credentials: Credentials | undefined): void {
    if (credentials && this.#login) return this.#login.change(credentials);
    this.#login?.release();
    this.#login =
      credentials &&
      new VolumeLogin(credentials, this.host.clients, {
        get: () => (this.#state.name === 'absent' ? undefined : this.#state.record.cluster),
        set: (cluster) => this.#amend({ cluster }),
      });
  }

  /** Before a volume is served its record is saved anyway, or is not yet ours to save. */
  #amend(change: Partial<VolumeRecord>): void {
    const state = this.#state;
    if (state.name === 'absent') return;
    Object.assign(state.record, change);
    if (state.name !== 'served' && state.name !== 'resuming') return;
    this.#save(state.record).catch((error: Error) =>
      this.#log.warn({ error: error.message }, 'cannot save the record'),
    );
  }

  #hasSpecOf({ spec }: AttachRequest): boolean {
    return isSameIdentity(spec, this.#record.spec);
  }

  async #start(
    { spec, labels = {}, credentials, outOfService = [], node }: AttachRequest,
    signal: AbortSignal,
  ): Promise<void> {
    const record: VolumeRecord = {
      version: 1,
      volumeId: this.id,
      spec,
      labels,
      attached: false,
      attachmentId: randomUUID(),
    };
    this.#logIn(credentials);
    this.#state = { name: 'attaching', record };
    let attachment;
    try {
      await this.#save(record);
      attachment = await (await kindOf(spec)).start(spec, this.#context(record), { outOfService, node, signal });
    } catch (error) {
      await this.#forget();
      throw error;
    }
    this.#state = { name: 'served', record, attachment };
    record.attached = true;
    await this.#save(record);
    const { transport, device } = attachment.status();
    this.#log.info({ transport, device, ...labels }, 'attached');
  }

  /** A repeated attach brings the newest key and labels, and ends only when the volume's fate is known. */
  async #confirm(attachment: Attachment, request: AttachRequest, signal: AbortSignal): Promise<void> {
    if (!this.#hasSpecOf(request)) {
      if (attachment.status().health === 'fenced') return;
      const settings = JSON.stringify(this.#record.spec);
      throw new CephError('EEXIST', `volume ${this.id} is already attached with other settings: ${settings}`);
    }
    this.#logIn(request.credentials);
    this.#record.labels = request.labels ?? this.#record.labels;
    await this.#save(this.#record);
    await attachment.settled({ signal });
  }

  async #fenceWriters(outOfService: readonly string[], signal: AbortSignal): Promise<VolumeStatus | undefined> {
    const attachment = this.#state.name === 'served' ? this.#state.attachment : undefined;
    const otherWriters = await attachment?.fenceNodes?.(outOfService, { signal });
    return this.status && { ...this.status, otherWriters };
  }

  /** Never fails, since `resume` does without it. */
  async #prepare(record: VolumeRecord): Promise<void> {
    try {
      const kind = await kindOf(record.spec);
      const signal = AbortSignal.timeout(PREPARE_LIMIT_MS);
      const lease = await kind.prepare(record.spec, this.#context(record), { signal });
      if (this.#state.name === 'expected' && this.#login) this.#login.keep(lease);
      else await lease.release();
    } catch (error) {
      this.#log.warn({ error: toError(error).message }, 'could not connect ahead of the handover');
    }
  }

  async #resume(record: VolumeRecord, predecessor: Omit<Predecessor, 'state'>): Promise<void> {
    this.#state = { name: 'resuming', record };
    try {
      const kind = await kindOf(record.spec);
      const attachment = await kind.resume(record.spec, this.#context(record), { ...predecessor, state: record.state });
      this.#state = { name: 'served', record, attachment };
      if (!record.attachmentId || predecessor.cause === 'restart') this.#amend({ attachmentId: randomUUID() });
      this.#log.info({ cause: predecessor.cause }, 'resumed');
    } catch (error) {
      await this.#die(record, `it could not be resumed: ${toError(error).message}`);
    }
  }

  /** The keeper closes its descriptors too, so that the kernel does not wait for a server that will never come. */
  async #die(record: VolumeRecord, problem: string): Promise<void> {
    this.#state = { name: 'dead', record, problem };
    this.#logIn(undefined);
    this.#log.warn({ problem }, 'the volume is dead');
    await (await kindOf(record.spec)).sever?.(record.spec).catch((error: Error) => {
      this.#log.error({ error: error.message }, 'calls on the dead volume may hang');
    });
    await this.#save(record, []);
  }

  async #remove(signal: AbortSignal): Promise<void> {
    const state = this.#state;
    if (state.name === 'absent') return;
    if (state.name === 'served') await state.attachment.stop({ signal });
    else await (await kindOf(state.record.spec)).discard(state.record.spec, state.record.state);
    await this.#forget();
    this.#log.info({}, 'detached');
  }

  #save(record: VolumeRecord, descriptors?: readonly number[]): Promise<void> {
    const credentials = this.#login?.credentials;
    return this.host.save({ record, phase: credentials ? 'live' : 'dead', credentials, cause: 'crash' }, descriptors);
  }

  #forget(): Promise<void> {
    this.#state = { name: 'absent' };
    this.#logIn(undefined);
    return this.host.forget(this.id);
  }

  #context(record: VolumeRecord): AttachmentContext {
    const { engineId, stateDirectory } = this.host;
    const check = (): VolumeLogin => {
      if (this.#record === record && this.#login) return this.#login;
      throw new CephError('ENOENT', `volume ${this.id} is no longer attached`);
    };
    return {
      volumeId: this.id,
      engineId,
      stateDirectory,
      log: this.#log,
      connect: async ({ group = record.spec.kind, signal } = {}) => check().connect(group, { signal }),
      notePoolName: (pool) => {
        const { spec } = record;
        const isCurrent = this.#state.name !== 'absent' && this.#state.record === record;
        if (isCurrent && spec.kind === 'block' && typeof spec.pool === 'string' && spec.pool !== pool)
          this.#amend({ spec: { ...spec, pool } });
      },
      save: async (state, descriptors) => {
        check();
        record.state = state;
        return this.#save(record, descriptors);
      },
    };
  }

  #waits(): string | undefined {
    return (this.#turn?.signal && describeWaits(this.#turn.signal).join(' and ')) || undefined;
  }

  async #inTurn<T>(action: string, signal: AbortSignal | undefined, run: () => Promise<T>): Promise<T> {
    const free = (): boolean => !this.#turn && this.#state.name !== 'expected';
    const subject = (): string => {
      const waits = this.#waits();
      return `the ${this.#turn?.action ?? 'handover'} of volume ${this.id}${waits ? `, which waits for ${waits}` : ''}`;
    };
    do await this.#changed.until(free, subject, signal);
    while (!free());
    throwIfCancelled(signal, subject);
    return this.#takeTurn(action, signal, run);
  }

  async #takeTurn<T>(action: string, signal: AbortSignal | undefined, run: () => Promise<T>): Promise<T> {
    this.#turn = { action, signal };
    try {
      return await run();
    } finally {
      this.#turn = undefined;
      this.#changed.notify();
    }
  }
}

function withFields(log: Log, fields: object): Log {
  const method = (level: keyof Log) => (more: object, message: string) => log[level]({ ...fields, ...more }, message);
  return { debug: method('debug'), info: method('info'), warn: method('warn'), error: method('error') };
}
