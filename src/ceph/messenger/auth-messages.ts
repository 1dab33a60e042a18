import { Decoder } from '../encoding/decoder.js';
import { paxosHeader, type IncomingMessage, type OutgoingMessage } from './message.js';

/** A login in messages: how messenger v1 starts a monitor session, and how any session renews its tickets. */
export const AuthMessageType = { request: 17, reply: 18 } as const;

export interface AuthReply {
  method: number;
  result: number;
  globalId: number;
  payload: Buffer;
}

/** MAuth */
export function encodeAuthRequest(method: number, payload: Buffer): OutgoingMessage {
  const front = paxosHeader().u32(method).blob(payload).u32(0).finish();
  return { type: AuthMessageType.request, version: 1, front, harmless: true };
}

/** MAuthReply */
export function decodeAuthReply(message: IncomingMessage): AuthReply {
  const front = new Decoder(message.front);
  return { method: front.u32(), result: front.i32(), globalId: front.u64(), payload: front.blob() };
}
