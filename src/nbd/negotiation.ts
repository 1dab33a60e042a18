/** The server's half of NBD's fixed-newstyle handshake. */
import { CephError } from '../ceph/support/errors.js';
import type { BlockDevice } from './block-device.js';
import { exportFlags, LONGEST_PAYLOAD, Magic } from './protocol.js';
import type { Step } from './stream-parser.js';

const HandshakeFlag = { fixedNewstyle: 1 << 0, noZeroes: 1 << 1 } as const;
const HANDSHAKE_FLAGS = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
const Option = { exportName: 1, abort: 2, list: 3, info: 6, go: 7 } as const;
const ERROR = 2 ** 31;
const Reply = { ack: 1, server: 2, info: 3, unsupported: ERROR + 1, invalid: ERROR + 3, unknown: ERROR + 6 } as const;
const Info = { export: 0, blockSize: 3 } as const;

const LONGEST_OPTION = 16 * 1024;
/** Replies are not held back for a client that does not read them, so their number is bounded instead. */
const MOST_OPTIONS = 256;
const PREFERRED_BLOCK = 4096;

export interface NegotiationOptions {
  device: Pick<BlockDevice, 'size' | 'readOnly'>;
  /** The names that select the export, beside the empty one. The first is listed. */
  names: readonly string[];
  send: (bytes: Buffer) => void;
  /** What follows a successful handshake. */
  transmission: Step;
}

/** Sends the greeting, and returns the first step of the client's answer. */
export function negotiate(options: NegotiationOptions): Step {
  options.send(Buffer.concat([u64(Magic.greeting), u64(Magic.option), u16(HANDSHAKE_FLAGS)]));
  return { length: 4, take: (bytes) => new Negotiation(options, bytes.readUInt32BE(0)).header };
}

class Negotiation {
  #count = 0;

  readonly header: Step = { length: 16, take: (bytes) => this.#takeHeader(bytes) };

  constructor(
    private readonly options: NegotiationOptions,
    private readonly clientFlags: number,
  ) {
    if (clientFlags & ~HANDSHAKE_FLAGS) throw new CephError('EPROTO', `unknown NBD client flags ${clientFlags}`);
  }

  #takeHeader(bytes: Buffer): Step {
    if (bytes.readBigUInt64BE(0) !== Magic.option) throw new CephError('EPROTO', 'an NBD option has a bad magic');
    const option = bytes.readUInt32BE(8);
    const length = bytes.readUInt32BE(12);
    if (length > LONGEST_OPTION) throw new CephError('EPROTO', `NBD option ${option} claims ${length} bytes`);
    if (++this.#count > MOST_OPTIONS) throw new CephError('EPROTO', `more than ${MOST_OPTIONS} NBD options`);
    return { length, take: (data) => this.#takeOption(option, data) };
  }

  #takeOption(option: number, data: Buffer): Step | undefined {
    switch (option) {
      case Option.exportName:
        return this.#exportName(data.toString());
      case Option.abort:
        this.#reply(option, Reply.ack);
        return undefined;
      case Option.list:
        return this.#list(data);
      case Option.info:
      case Option.go:
        return this.#describe(option, data);
      default:
        return this.#reply(option, Reply.unsupported);
    }
  }

  /** The old way to choose an export, which has no way to refuse but to hang up. */
  #exportName(name: string): Step {
    if (!this.#exports(name)) throw new CephError('ENOENT', `there is no NBD export ${JSON.stringify(name)}`);
    const padding = Buffer.alloc(this.clientFlags & HandshakeFlag.noZeroes ? 0 : 124);
    this.options.send(Buffer.concat([this.#sizeAndFlags(), padding]));
    return this.options.transmission;
  }

  #list(data: Buffer): Step {
    if (data.length > 0) return this.#reply(Option.list, Reply.invalid);
    const name = Buffer.from(this.options.names[0] ?? '');
    this.#reply(Option.list, Reply.server, u32(name.length), name);
    return this.#reply(Option.list, Reply.ack);
  }

  #describe(option: number, data: Buffer): Step {
    const nameEnd = data.length < 6 ? Infinity : 4 + data.readUInt32BE(0);
    if (nameEnd + 2 > data.length || nameEnd + 2 + 2 * data.readUInt16BE(nameEnd) !== data.length) {
      return this.#reply(option, Reply.invalid);
    }
    if (!this.#exports(data.toString('utf8', 4, nameEnd))) {
      return this.#reply(option, Reply.unknown, Buffer.from(`the only export is "${this.options.names[0]}"`));
    }
    this.#reply(option, Reply.info, u16(Info.export), this.#sizeAndFlags());
    this.#reply(option, Reply.info, u16(Info.blockSize), u32(1), u32(PREFERRED_BLOCK), u32(LONGEST_PAYLOAD));
    this.#reply(option, Reply.ack);
    return option === Option.go ? this.options.transmission : this.header;
  }

  #exports(name: string): boolean {
    return name === '' || this.options.names.includes(name);
  }

  #sizeAndFlags(): Buffer {
    const { device } = this.options;
    return Buffer.concat([u64(BigInt(device.size)), u16(exportFlags(device))]);
  }

  #reply(option: number, type: number, ...parts: Buffer[]): Step {
    const data = Buffer.concat(parts);
    this.options.send(Buffer.concat([u64(Magic.optionReply), u32(option), u32(type), u32(data.length), data]));
    return this.header;
  }
}

function u64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(value);
  return bytes;
}

const u32 = (value: number): Buffer => u64(BigInt(value)).subarray(4);
const u16 = (value: number): Buffer => u64(BigInt(value)).subarray(6);
