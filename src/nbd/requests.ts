/** NBD's transmission phase: how requests are read, and what each one does. */
import { CephError } from '../ceph/support/errors.js';
import type { BlockDevice } from './block-device.js';
import { Command, CommandFlag, LONGEST_PAYLOAD, Magic } from './protocol.js';
import type { Step } from './stream-parser.js';

export interface Request {
  command: number;
  flags: number;
  offset: number;
  length: number;
  /** A write's payload. */
  data: Buffer;
  /** The header of the reply, with the request's cookie and no error. */
  reply: Buffer;
}

const NO_DATA = Buffer.alloc(0);

/** The step that reads one request after another, until the client says goodbye. */
export function requestStep(onRequest: (request: Request) => void): Step {
  const emit = (request: Request): Step => {
    onRequest(request);
    return header;
  };
  const header: Step = {
    length: 28,
    take(bytes) {
      const request = decodeRequest(bytes);
      if (request.command === Command.disconnect) return undefined;
      if (request.command !== Command.write) return emit(request);
      if (request.length > LONGEST_PAYLOAD) throw new CephError('EPROTO', `an NBD write of ${request.length} bytes`);
      return {
        length: request.length,
        keeps: true,
        take(data) {
          request.data = data;
          return emit(request);
        },
      };
    },
  };
  return header;
}

function decodeRequest(bytes: Buffer): Request {
  if (bytes.readUInt32BE(0) !== Magic.request) throw new CephError('EPROTO', 'an NBD request has a bad magic');
  const reply = Buffer.allocUnsafe(16);
  reply.writeUInt32BE(Magic.reply, 0);
  reply.writeUInt32BE(0, 4);
  reply.writeInt32BE(bytes.readInt32BE(8), 8);
  reply.writeInt32BE(bytes.readInt32BE(12), 12);
  return {
    flags: bytes.readUInt16BE(4),
    command: bytes.readUInt16BE(6),
    // Inexact above 2^53, but then far beyond the end of any device.
    offset: bytes.readUInt32BE(16) * 2 ** 32 + bytes.readUInt32BE(20),
    length: bytes.readUInt32BE(24),
    data: NO_DATA,
    reply,
  };
}

interface Handler {
  name: string;
  /** The flags that it takes beside FUA, which every command does. */
  flags?: number;
  writes?: boolean;
  /** The error for a range beyond the device's end. */
  outside?: 'EINVAL' | 'ENOSPC';
  run(device: BlockDevice, request: Request): Promise<Buffer[] | void>;
}

const HANDLERS: Partial<Record<number, Handler>> = {
  [Command.read]: {
    name: 'read',
    outside: 'EINVAL',
    run(device, { offset, length }) {
      if (length > LONGEST_PAYLOAD) throw new CephError('EINVAL', `a read of ${length} bytes is too long`);
      return device.read(offset, length);
    },
  },
  [Command.write]: {
    name: 'write',
    writes: true,
    outside: 'ENOSPC',
    run: (device, { offset, data }) => device.write(offset, data),
  },
  [Command.flush]: { name: 'flush', run: (device) => device.flush() },
  [Command.trim]: {
    name: 'trim',
    writes: true,
    outside: 'EINVAL',
    run: (device, { offset, length }) => device.discard(offset, length),
  },
  [Command.writeZeroes]: {
    name: 'write-zeroes',
    flags: CommandFlag.noHole,
    writes: true,
    outside: 'ENOSPC',
    run: (device, { offset, length, flags }) =>
      device.writeZeroes(offset, length, { keepAllocated: (flags & CommandFlag.noHole) !== 0 }),
  },
};

export const commandName = (command: number): string => HANDLERS[command]?.name ?? `command ${command}`;

/** Carries out a request, and gives a read's data. A request that is refused throws at once. */
export function execute(device: BlockDevice, request: Request): Promise<Buffer[] | void> {
  const handler = HANDLERS[request.command];
  if (!handler) throw new CephError('EINVAL', 'unknown command');
  if (request.flags & ~(CommandFlag.fua | (handler.flags ?? 0))) {
    throw new CephError('EINVAL', `unknown flags ${request.flags}`);
  }
  if (handler.writes && device.readOnly) throw new CephError('EROFS', 'the export is read-only');
  if (handler.outside && request.offset + request.length > device.size) {
    throw new CephError(handler.outside, `the device ends at ${device.size}`);
  }
  const done = handler.run(device, request);
  const mustFlush = handler.writes && request.flags & CommandFlag.fua && device.needsFlush;
  return mustFlush ? done.then(() => device.flush()) : done;
}
