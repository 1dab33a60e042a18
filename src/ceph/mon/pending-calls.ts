import type { Sender } from '../messenger/connection.js';
import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import { deferred, registerWait, throwIfCancelled, type Deferred, type WaitSubject } from '../support/wait.js';

interface Call extends Sender {
  message: OutgoingMessage;
  reply: Deferred<IncomingMessage>;
}

/**
 * Requests to a daemon that may be replaced at any time. Each is kept until it is answered, to be sent again. One that
 * is cancelled is forgotten, and recalled from its connection.
 */
export class PendingCalls {
  readonly #calls = new Map<number, Call>();
  #lastTid = 0;
  #failure: Error | undefined;

  /** `send` drops the message when no daemon is ready; `resend` makes up for that. */
  constructor(private readonly send: (message: OutgoingMessage, sender: Sender) => void) {}

  async call(
    build: (tid: number) => OutgoingMessage,
    subject: WaitSubject,
    signal: AbortSignal | undefined,
  ): Promise<IncomingMessage> {
    if (this.#failure) throw this.#failure;
    throwIfCancelled(signal, subject);
    const tid = ++this.#lastTid;
    const call: Call = { message: { ...build(tid), tid }, reply: deferred<IncomingMessage>(), receipt: undefined };
    this.#calls.set(tid, call);
    // This runs within the abort itself, before any reconnect or flush that is due could send the request.
    const cancel = (error: Error): void => {
      if (!this.#calls.delete(tid)) return;
      call.reply.reject(error);
      call.receipt?.recall();
    };
    const release = signal && registerWait(signal, subject, cancel);
    try {
      this.send(call.message, call);
      return await call.reply.promise;
    } finally {
      release?.();
      this.#calls.delete(tid);
    }
  }

  answer(tid: number, reply: IncomingMessage): void {
    this.#calls.get(tid)?.reply.resolve(reply);
    this.#calls.delete(tid);
  }

  resend(): void {
    for (const call of this.#calls.values()) this.send(call.message, call);
  }

  close(reason: Error): void {
    this.#failure = reason;
    for (const call of this.#calls.values()) call.reply.reject(reason);
  }
}
