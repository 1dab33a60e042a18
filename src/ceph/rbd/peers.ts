import type { ImageState } from './image-state.js';
import { headerObject } from './object-names.js';
import {
  decodeResponse,
  encodePeerMessage,
  makeRequestId,
  type PeerId,
  type PeerMessage,
  type RequestId,
} from './peer-messages.js';

/** As librbd's. */
export const NOTIFY_SECONDS = 5;

/** For answers that we can do without. A watcher that has died holds every notification up for its whole time. */
export const BRIEF_SECONDS = 1;

interface Answers {
  /** The results of those that sent one. */
  results: number[];
  /** The watchers that did not answer at all, as `client.N`. */
  silent: string[];
}

/** Speaks to the other clients that have the image open. */
export class Peers {
  readonly self: PeerId;
  /** Counts the signs that the lock may have changed hands. */
  ownerChanges = 0;
  #lastRequest = 0;

  constructor(
    private readonly state: ImageState,
    cookie: bigint,
  ) {
    this.self = { globalId: BigInt(state.store.pool.client.globalId), cookie };
  }

  isSelf(peer: PeerId | undefined): boolean {
    return peer?.globalId === this.self.globalId && peer.cookie === this.self.cookie;
  }

  newRequest(): RequestId {
    return makeRequestId(this.self, ++this.#lastRequest);
  }

  noteOwnerChange(): void {
    this.ownerChanges++;
    this.state.changed.notify();
  }

  async ask(message: PeerMessage, timeoutSeconds = NOTIFY_SECONDS): Promise<Answers> {
    const { store, target } = this.state;
    const options = { timeoutSeconds, signal: store.signal };
    const { replies, timedOut } = await store.pool.notify(headerObject(target.id), encodePeerMessage(message), options);
    return {
      results: replies.filter(({ payload }) => payload.length > 0).map(({ payload }) => decodeResponse(payload)),
      silent: timedOut.map(({ clientId }) => `client.${clientId}`),
    };
  }

  /** For news that the others would also find out by themselves. It never fails, and waits little for the dead. */
  async tell(message: PeerMessage): Promise<void> {
    try {
      await this.ask(message, BRIEF_SECONDS);
    } catch (error) {
      this.state.store.log.debug({ image: this.state.target.label, op: message.op, err: error }, 'peers not told');
    }
  }

  /** Resolves when every live client has read the header again. */
  async announceHeader(): Promise<void> {
    await this.ask({ op: 'headerUpdate', peer: this.self });
  }
}
