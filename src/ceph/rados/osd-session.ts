import type { Connection } from '../messenger/connection.js';
import type { IncomingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import type { OsdMap } from '../osdmap/index.js';
import { covers, decodeBackoff, hasOtherShardNumber, type BlockedRange } from './backoffs.js';
import { encodeOp, OsdMessageType } from './osd-messages.js';
import type { Request } from './request.js';

export interface OsdSessionOwner {
  readonly map: OsdMap;
  /** The session can take requests that it could not before. Those in a `dropped` range must be sent again. */
  onAvailable(session: OsdSession, dropped?: BlockedRange): void;
  onMessage(session: OsdSession, message: IncomingMessage): void;
  /** The OSD has forgotten this client: whatever was sent to it, and its watches' connections. */
  onReset(session: OsdSession): void;
}

/** The connection to one run of one OSD. */
export class OsdSession {
  /** The epoch in which this run of the OSD began. */
  readonly upFrom: number;
  /** Cleared by the owner's idle sweep, and set by any use. */
  used = true;
  readonly #connection: Connection;
  readonly #backoffs = new Map<bigint, BlockedRange>();

  constructor(
    readonly osd: number,
    messenger: Messenger,
    private readonly owner: OsdSessionOwner,
  ) {
    this.upFrom = owner.map.upFrom(osd);
    this.#connection = messenger.connect({
      peer: { type: 'osd', name: `osd.${osd}` },
      addresses: owner.map.addressesOf(osd),
      onReady: () => owner.onAvailable(this),
      onMessage: (message) => {
        if (message.type === OsdMessageType.backoff) this.#onBackoff(message);
        else owner.onMessage(this, message);
      },
      onReset: () => {
        this.#backoffs.clear();
        owner.onReset(this);
      },
    });
  }

  /** Sends a request unless the connection or a backoff holds it. Every older request must have had its turn. */
  offer(request: Request): void {
    this.used = true;
    // Requests wait with the owner rather than in the connection, so that one cancelled meanwhile never goes out.
    if (!this.#connection.ready) return this.#connection.open();
    if (this.isBackedOff(request)) return;
    this.#connection.send(encodeOp(request, this.owner.map.epoch), request);
    request.attempts++;
    request.sent = true;
  }

  isBackedOff(request: Request): boolean {
    if (this.#backoffs.size === 0) return false;
    return Array.from(this.#backoffs.values()).some((range) => covers(range, request));
  }

  #onBackoff(message: IncomingMessage): void {
    const backoff = decodeBackoff(message);
    // No acknowledgement would find such a backoff, and without one the OSD upholds it for as long as the session lasts.
    const unanswerable = hasOtherShardNumber(backoff.range, this.owner.map.pools.get(backoff.range.poolId));
    if (backoff.action === 'block') {
      this.#backoffs.set(backoff.id, backoff.range);
      if (!unanswerable) this.#connection.send(backoff.acknowledgement);
      return;
    }
    if (unanswerable) return this.#connection.reset('to end a backoff');
    this.#backoffs.delete(backoff.id);
    // The OSD dropped the request that set the backoff off, and those behind it.
    this.owner.onAvailable(this, backoff.range);
  }

  describe(): string {
    return this.#connection.describe();
  }

  close(): void {
    this.#connection.close();
  }
}
