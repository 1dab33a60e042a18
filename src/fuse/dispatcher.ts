import { constants } from 'node:os';
import { DecodeError } from '../ceph/encoding/decoder.js';
import { Encoder, totalLength } from '../ceph/encoding/encoder.js';
import { hasCode } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import type { Caller, FileSystem } from './file-system.js';
import { OPERATIONS, type Operation, type Reply } from './operations.js';
import { Arguments, errnoOf, IN_HEADER_BYTES, Opcode, OUT_HEADER_BYTES, sealMessage } from './protocol.js';

const { EINTR, EIO, ENODEV, ENOENT, ENOSYS } = constants.errno;
/** In the high word of a request's id. */
const RESENT = 0x8000_0000;
/** struct fuse_write_in, which comes before a write's data. */
const WRITE_IN_BYTES = 40;

/** Ids count up from 0, so 53 bits of one are enough, and a number is a far cheaper key than a bigint. */
const keyOf = (low: number, high: number): number => (high & 0x1f_ffff) * 2 ** 32 + low;

/** struct fuse_in_header, and what has happened to the request since. */
class Request implements Caller {
  readonly opcode: number;
  readonly operation: Operation | undefined;
  readonly idLow: number;
  readonly idHigh: number;
  readonly node: bigint;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  umask = 0;
  /** A copy of the request, if it may have to be passed on to the next server. */
  bytes: Buffer | undefined;
  abortedBy: 'interrupt' | 'stop' | undefined;
  #controller: AbortController | undefined;

  constructor(
    header: Arguments,
    readonly length: number,
    /** When it was read, if requests are timed. */
    readonly since: number,
  ) {
    this.opcode = header.u32();
    this.operation = OPERATIONS[this.opcode];
    this.idLow = header.u32();
    this.idHigh = header.u32();
    this.node = header.bigU64();
    this.uid = header.u32();
    this.gid = header.u32();
    this.pid = header.u32();
    header.skip(4); // length of the extensions, of which we ask for none
  }

  get resent(): boolean {
    return (this.idHigh & RESENT) !== 0;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.abortedBy) this.#controller.abort();
    return this.#controller.signal;
  }

  abort(by: 'interrupt' | 'stop'): void {
    if (this.abortedBy !== 'interrupt') this.abortedBy = by;
    this.#controller?.abort();
  }
}

/** `bytes` is the data that a read or write moved, and `errno` is 0 for a success. */
export type AnswerObserver = (method: keyof FileSystem, ms: number, bytes: number, errno: number) => void;

export interface DispatcherOptions {
  fileSystem: FileSystem;
  log: Log;
  /** Writes one reply. Returns a negative errno if that fails. */
  send(pieces: readonly Buffer[]): number;
  /** Turns part of a request into bytes that the file system may keep. */
  keep: (view: Buffer) => Buffer;
  onIdle(): void;
  /** Told of every answer but those to lock waits, whose time is other programs'. Requests are timed only with it. */
  onAnswer?: AnswerObserver | undefined;
}

/** Turns requests into calls on a file system, and its answers into replies. It does no I/O of its own. */
export class Dispatcher {
  /** The requests that are left unanswered for the next server. */
  readonly withdrawn: Buffer[] = [];
  readonly #options: DispatcherOptions;
  readonly #inFlight = new Map<number, Request>();
  #withdrawing = false;

  constructor(options: DispatcherOptions) {
    this.#options = options;
  }

  /** The names of the calls that are under way. */
  get pending(): string[] {
    return Array.from(this.#inFlight.values(), (request) => request.operation!.method);
  }

  /** How many milliseconds each timed request has been under way. */
  get ages(): number[] {
    const now = performance.now();
    return [...this.#inFlight.values()].filter((request) => this.#isTimed(request)).map(({ since }) => now - since);
  }

  get isIdle(): boolean {
    return this.#inFlight.size === 0;
  }

  /** Never throws. `bytes` may be reused as soon as this returns. */
  dispatch(bytes: Buffer): void {
    const { fileSystem, log, keep, onAnswer } = this.#options;
    if (bytes.length < IN_HEADER_BYTES) return log.error({ length: bytes.length }, 'a FUSE request has no header');
    const input = new Arguments(bytes, keep);
    const length = input.u32();
    const request = new Request(input, length, onAnswer ? performance.now() : 0);
    const { operation } = request;
    try {
      if (length !== bytes.length) throw new DecodeError(`a request of ${bytes.length} bytes declares ${length}`);
      // The kernel interrupts only what we have read, so a request that is unknown has been answered already.
      if (request.opcode === Opcode.interrupt)
        return this.#inFlight.get(keyOf(input.u32(), input.u32()))?.abort('interrupt');
      if (!operation || !fileSystem[operation.method]) return this.#reply(request, ENOSYS);
      // Each might have the server call on its own mount, which would keep it reading requests without end.
      if (this.#withdrawing && operation.canBeLeft) return void this.withdrawn.push(Buffer.from(bytes));
      if (operation.reply === 'unbounded') request.bytes = Buffer.from(bytes);
      const answer = operation.run(fileSystem as Required<FileSystem>, request.node, input, request);
      if (answer instanceof Promise) this.#await(request, answer);
      else this.#reply(request, answer);
    } catch (error) {
      this.#fail(request, error);
    }
  }

  /** Ends the requests that might never finish, starts none that can be left, and leaves both kinds unanswered. */
  withdrawWaits(): void {
    this.#withdrawing = true;
    for (const request of this.#inFlight.values()) if (request.bytes) request.abort('stop');
  }

  #await(request: Request, answer: Promise<Reply>): void {
    const key = keyOf(request.idLow, request.idHigh);
    this.#inFlight.set(key, request);
    answer.then(
      (reply) => {
        try {
          this.#reply(request, reply);
        } catch (error) {
          this.#fail(request, error);
        }
        this.#finish(key);
      },
      (error: unknown) => {
        this.#fail(request, error);
        this.#finish(key);
      },
    );
  }

  #finish(key: number): void {
    this.#inFlight.delete(key);
    if (this.#inFlight.size === 0) this.#options.onIdle();
  }

  #fail(request: Request, error: unknown): void {
    if (request.abortedBy && (hasCode(error, 'ECANCELED', 'EINTR') || isAbort(error))) {
      if (request.abortedBy === 'stop') this.withdrawn.push(request.bytes!);
      else this.#reply(request, EINTR);
      return;
    }
    const errno = error instanceof DecodeError ? undefined : errnoOf(error);
    if (errno === undefined || errno === EIO) this.#complain(request, { err: error }, 'a FUSE request failed');
    this.#reply(request, errno ?? EIO);
  }

  #reply(request: Request, reply: Reply): void {
    if (request.operation?.reply === 'none' || request.opcode === Opcode.interrupt) return;
    const head = reply instanceof Encoder ? reply.finish() : Buffer.allocUnsafe(OUT_HEADER_BYTES);
    const pieces = Array.isArray(reply) ? [head, ...(reply as Buffer[])] : [head];
    const status = typeof reply === 'number' ? -reply : 0;
    const length = totalLength(pieces);
    sealMessage(head, length, status, request.idLow, request.idHigh);
    const result = this.#options.send(pieces);
    if (this.#isTimed(request)) {
      const { method } = request.operation!;
      const bytes = method === 'write' ? request.length - IN_HEADER_BYTES - WRITE_IN_BYTES : length - OUT_HEADER_BYTES;
      const moved = status === 0 && (method === 'read' || method === 'write') ? bytes : 0;
      this.#options.onAnswer!(method, performance.now() - request.since, moved, typeof reply === 'number' ? reply : 0);
    }
    // Those two mean that the mount has gone. For a reply of the wrong size the kernel fails the request itself.
    if (result < 0 && result !== -ENOENT && result !== -ENODEV) {
      this.#complain(request, { errno: -result }, 'the kernel refused a FUSE reply');
    }
  }

  #isTimed({ operation }: Request): boolean {
    return this.#options.onAnswer !== undefined && operation !== undefined && operation.reply === undefined;
  }

  #complain({ operation, opcode, node }: Request, fields: object, message: string): void {
    this.#options.log.error({ operation: operation?.method ?? opcode, node: node.toString(16), ...fields }, message);
  }
}

function isAbort(error: unknown): boolean {
  return error instanceof Error && error.name === 'AbortError';
}
