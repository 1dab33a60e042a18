import { Encoder } from '../encoding/encoder.js';

/** The buffers stay in use, and may be sent again: never change them. */
export interface OutgoingMessage {
  type: number;
  version: number;
  compatVersion?: number;
  tid?: number;
  priority?: number;
  front: Buffer;
  middle?: Buffer;
  data?: readonly Buffer[];
  /** It does no harm however late it arrives, as with a read. It is never recalled, and a close still delivers it. */
  harmless?: boolean;
}

/** The buffers are views of a larger receive buffer: copy a small part before keeping it for long. */
export interface IncomingMessage {
  type: number;
  version: number;
  tid: number;
  front: Buffer;
  middle: Buffer;
  data: Buffer;
}

export interface SequencedMessage extends IncomingMessage {
  sequence: number;
  /** The last of our messages that the peer has received. */
  acknowledged: number;
}

export const DEFAULT_PRIORITY = 127;

export const PAXOS_HEADER_LENGTH = 18;

/** The start of most messages to a monitor, which holds the request until it has caught up with `version`. */
export function paxosHeader(version = 0): Encoder {
  return new Encoder().u64(version).u16(0xffff).u64(0);
}
