/** The client's side of NBD as bare bytes, for what real clients would never send. */
import type { Socket } from 'node:net';
import { eventually } from './process.js';

export const NbdCommand = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, writeZeroes: 6 };

export interface NbdRequest {
  command: number;
  cookie?: number;
  flags?: number;
  offset?: number | bigint;
  length?: number;
  data?: Buffer;
}

export function nbdRequest({ command, cookie = 0, flags = 0, offset = 0, data, length = data?.length }: NbdRequest) {
  const header = Buffer.alloc(28);
  header.writeUInt32BE(0x25609513, 0);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  header.writeBigUInt64BE(BigInt(cookie), 8);
  header.writeBigUInt64BE(BigInt(offset), 16);
  header.writeUInt32BE(length ?? 0, 24);
  return data ? Buffer.concat([header, data]) : header;
}

export function nbdOption(option: number, data = Buffer.alloc(0), length = data.length) {
  const header = Buffer.from('IHAVEOPT........');
  header.writeUInt32BE(option, 8);
  header.writeUInt32BE(length, 12);
  return Buffer.concat([header, data]);
}

export class NbdPeer {
  #received = Buffer.alloc(0);

  constructor(readonly socket: Socket) {
    socket.on('data', (chunk) => (this.#received = Buffer.concat([this.#received, chunk]))).on('error', () => {});
  }

  async take(length: number) {
    await eventually(`${length} bytes from the NBD server`, () => this.#received.length >= length, 30_000);
    const bytes = this.#received.subarray(0, length);
    this.#received = this.#received.subarray(length);
    return bytes;
  }

  async reply() {
    const header = await this.take(16);
    if (header.readUInt32BE(0) !== 0x67446698) throw new Error(`not a reply: ${header.toString('hex')}`);
    return { error: header.readUInt32BE(4), cookie: Number(header.readBigUInt64BE(8)) };
  }

  async optionReply() {
    const header = await this.take(20);
    return { type: header.readUInt32BE(12), data: await this.take(header.readUInt32BE(16)) };
  }
}
