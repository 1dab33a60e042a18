import type { Encoder } from '../encoding/encoder.js';
import type { Decoder } from '../encoding/decoder.js';
import { CephError } from '../support/errors.js';
import type { CallOptions } from '../support/wait.js';

/** A command in the JSON form that the `ceph` tool sends, such as `{ prefix: 'osd dump', format: 'json' }`. */
export interface Command {
  prefix: string;
  [argument: string]: unknown;
}

export interface CommandOptions extends CallOptions {
  /** What `ceph -i` would supply. */
  input?: Buffer | undefined;
}

export interface CommandResult {
  /** What `ceph` would print on standard output. */
  output: Buffer;
  /** What it would print on standard error. */
  status: string;
}

/** The part that monitor and mgr commands share. */
export function encodeCommand(encoder: Encoder, fsid: string, command: Command): Buffer {
  return encoder.uuid(fsid).u32(1).string(JSON.stringify(command)).finish();
}

/** Throws the daemon's refusal, in its own words. */
export function decodeCommandResult(command: Command, front: Decoder, output: Buffer): CommandResult {
  const result = front.i32();
  const status = front.string();
  if (result >= 0) return { output, status };
  const { code, message } = CephError.fromResult(result, command.prefix);
  throw new CephError(code, status ? `${message}: ${status.trim()}` : message);
}
