import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import { deferred, waitFor, throwIfCancelled, type Deferred, type WaitSubject } from '../support/wait.js';

interface Call {
  message: OutgoingMessage;
  reply: Deferred<IncomingMessage>;
}

/** Requests to a daemon that may be replaced at any time. Each is kept until it is answered, to be sent again. */
export class PendingCalls {
  readonly #calls = new Map<number, Call>();
  #lastTid = 0;
  #failure: Error | undefined;

  /** `send` drops the message when no daemon is ready; `resend` makes up for that. */
  constructor(private readonly send: (message: OutgoingMessage) => void) {}

  async call(
    build: (tid: number) => OutgoingMessage,
    subject: WaitSubject,
    signal: AbortSignal | undefined,
  ): Promise<IncomingMessage> {
    if (this.#failure) throw this.#failure;
    throwIfCancelled(signal, subject);
    const tid = ++this.#lastTid;
    const call = { message: { ...build(tid), tid }, reply: deferred<IncomingMessage>() };
    this.#calls.set(tid, call);
    try {
      this.send(call.message);
      return await waitFor(call.reply.promise, subject, signal);
    } finally {
      this.#calls.delete(tid);
    }
  }

  answer(tid: number, reply: IncomingMessage): void {
    this.#calls.get(tid)?.reply.resolve(reply);
    this.#calls.delete(tid);
  }

  resend(): void {
    for (const call of this.#calls.values()) this.send(call.message);
  }

  close(reason: Error): void {
    this.#failure = reason;
    for (const call of this.#calls.values()) call.reply.reject(reason);
  }
}
