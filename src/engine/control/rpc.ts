import { z } from 'zod';
import { CephError, toError, type ErrorCode } from '../../ceph/support/errors.js';
import { deferred, describeWaits, throwIfCancelled, waitFor, type Deferred } from '../../ceph/support/wait.js';
import { parse, VolumeInUseError } from './protocol.js';

/** Carries whole messages in order. `send` leaves the descriptors to its caller; those received are the receiver's. */
export interface Link {
  send(message: object, descriptors: readonly number[]): void;
  listen(onMessage: (message: unknown, descriptors: number[]) => void, onClose: (error?: Error) => void): void;
  close(): void;
}

export interface IncomingCall {
  signal: AbortSignal;
  /** The handler's to close. */
  descriptors: number[];
}

export type Handlers = Record<string, (params: unknown, call: IncomingCall) => unknown>;

export interface RpcOptions {
  signal?: AbortSignal | undefined;
  descriptors?: readonly number[];
}

/** The other side went away before it answered, so the call may or may not have taken effect. */
export class LinkClosedError extends CephError {
  override name = 'LinkClosedError';

  constructor(peer: string, cause?: Error) {
    super('EAGAIN', `lost the connection to ${peer}${cause ? `: ${cause.message}` : ''}`, { cause });
  }
}

const id = z.int();
const messageSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('call'), id, method: z.string(), params: z.unknown().optional() }),
  z.object({ type: z.literal('cancel'), id }),
  z.object({ type: z.literal('waiting'), id, subject: z.string() }),
  z.object({ type: z.literal('result'), id, value: z.unknown().optional() }),
  z.object({
    type: z.literal('error'),
    id,
    code: z.string(),
    message: z.string(),
    holder: z.object({ node: z.string().optional(), address: z.string() }).optional(),
  }),
]);
type Message = z.infer<typeof messageSchema>;

const PROGRESS_INTERVAL_MS = 200;

/** Calls in both directions over one link. A slow call keeps its caller told of what it is waiting for. */
export class Rpc {
  readonly #outgoing = new Map<number, { answer: Deferred<unknown>; subject: string }>();
  readonly #incoming = new Map<number, AbortController>();
  readonly #closed = deferred<LinkClosedError>();
  #failure: LinkClosedError | undefined;
  #lastId = 0;

  constructor(
    private readonly link: Link,
    private readonly peer: string,
    private readonly handlers: Handlers = {},
  ) {
    link.listen(
      (message, descriptors) => {
        try {
          this.#receive(parse(messageSchema, message, 'bad message'), descriptors);
        } catch (error) {
          this.close(toError(error));
        }
      },
      (error) => this.close(error),
    );
  }

  get closed(): Promise<LinkClosedError> {
    return this.#closed.promise;
  }

  async call<T = void>(method: string, params?: unknown, { signal, descriptors = [] }: RpcOptions = {}): Promise<T> {
    if (this.#failure) throw this.#failure;
    const id = ++this.#lastId;
    const call = { answer: deferred<unknown>(), subject: `${this.peer} to answer "${method}"` };
    throwIfCancelled(signal, call.subject);
    this.#outgoing.set(id, call);
    try {
      this.#send({ type: 'call', id, method, params }, descriptors);
      return (await waitFor(call.answer.promise, () => call.subject, signal)) as T;
    } finally {
      if (this.#outgoing.delete(id)) this.#send({ type: 'cancel', id });
    }
  }

  /** Fails our calls, and cancels the other side's. */
  close(cause?: Error): void {
    if (this.#failure) return;
    this.#failure = new LinkClosedError(this.peer, cause);
    this.link.close();
    for (const { answer } of this.#outgoing.values()) answer.reject(this.#failure);
    for (const controller of this.#incoming.values()) controller.abort();
    this.#closed.resolve(this.#failure);
  }

  #send(message: Message, descriptors: readonly number[] = []): void {
    if (!this.#failure) this.link.send(message, descriptors);
  }

  #receive(message: Message, descriptors: number[]): void {
    if (message.type === 'call') return void this.#serve(message, descriptors);
    if (message.type === 'cancel') return this.#incoming.get(message.id)?.abort();
    const call = this.#outgoing.get(message.id);
    if (!call) return;
    if (message.type === 'waiting') {
      call.subject = message.subject;
      return;
    }
    this.#outgoing.delete(message.id);
    if (message.type === 'result') call.answer.resolve(message.value);
    else if (message.holder) call.answer.reject(new VolumeInUseError(message.message, message.holder));
    else call.answer.reject(new CephError(message.code as ErrorCode, message.message));
  }

  async #serve({ id, method, params }: Message & { type: 'call' }, descriptors: number[]): Promise<void> {
    const controller = new AbortController();
    this.#incoming.set(id, controller);
    let told = '';
    const progress = setInterval(() => {
      const subject = [...new Set(describeWaits(controller.signal))].join(' and ');
      if (subject && subject !== told) this.#send({ type: 'waiting', id, subject: (told = subject) });
    }, PROGRESS_INTERVAL_MS).unref();
    try {
      const handler = Object.hasOwn(this.handlers, method) ? this.handlers[method] : undefined;
      if (!handler) throw new CephError('ENOSYS', `this engine has no call "${method}"`);
      this.#send({ type: 'result', id, value: await handler(params, { signal: controller.signal, descriptors }) });
    } catch (thrown) {
      const error = toError(thrown);
      const code = 'code' in error && typeof error.code === 'string' ? error.code : 'EIO';
      const holder = error instanceof VolumeInUseError ? error.holder : undefined;
      this.#send({ type: 'error', id, code, message: error.message, holder });
    } finally {
      clearInterval(progress);
      this.#incoming.delete(id);
    }
  }
}
