/**
 * The kernel's send queue of a TCP socket. After an ordinary close, and after the death of the process, the kernel
 * goes on sending what is in it for minutes. A request can so arrive long after its sender has given up on it, and undo
 * what was done since. A reset empties the queue instead.
 *
 * Node has no call that arranges a reset in advance, or that tells what is still queued. The system calls come from
 * cephlet's addon where that is built. The Ceph clients also work without it, and so do not import `src/linux`.
 */
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';

interface SystemCalls {
  numbers: { ioctl: number; getsockopt: number; setsockopt: number };
  /** The kernel's result, or a negative errno. */
  call(number: number, ...words: (number | Int32Array)[]): number;
}

const SOL_SOCKET = 1;
const SO_LINGER = 13;
const SIOCOUTQ = 0x5411;
const IPPROTO_TCP = 6;
const TCP_INFO = 11;
/** Offsets in struct tcp_info. */
const TcpInfo = { retransmits: 2, probes: 3, lastAckMs: 56, length: 60 } as const;

let loaded: { calls: SystemCalls | undefined } | undefined;
/** The open sockets that the kernel could not be told to reset. */
const resetAtExit = new Set<SendQueue>();

function systemCalls(): SystemCalls | undefined {
  if (loaded) return loaded.calls;
  process.on('exit', () => resetAtExit.forEach((queue) => queue.discard()));
  try {
    loaded = { calls: createRequire(import.meta.url)('../../../build/Release/linux.node') as SystemCalls };
  } catch {
    loaded = { calls: undefined };
  }
  return loaded.calls;
}

export class SendQueue {
  /** How many bytes have been written, which is the position of the next. */
  length = 0;

  constructor(private readonly socket: Socket) {
    socket.once('connect', () => {
      if (!this.#resetOnClose(true)) resetAtExit.add(this);
    });
    socket.once('close', () => resetAtExit.delete(this));
  }

  /** In one system call, as far as the kernel has room. */
  write(pieces: readonly Buffer[]): void {
    this.socket.cork();
    for (const piece of pieces) {
      this.socket.write(piece);
      this.length += piece.length;
    }
    this.socket.uncork();
  }

  /** Whether the peer's host has acknowledged every byte before `position`. False if that cannot be told. */
  hasDelivered(position: number): boolean {
    const unacknowledged = new Int32Array(1);
    if (!this.#call('ioctl', SIOCOUTQ, unacknowledged)) return false;
    return position <= this.length - this.socket.writableLength - unacknowledged[0]!;
  }

  /**
   * For how many milliseconds the peer's host has left our packets unanswered. It is 0 while the host answers, even
   * if its daemon reads nothing and the window is closed. Undefined if that cannot be told.
   */
  unansweredMs(): number | undefined {
    const words = new Int32Array(TcpInfo.length / 4);
    if (!this.#call('getsockopt', IPPROTO_TCP, TCP_INFO, words, Int32Array.of(TcpInfo.length))) return undefined;
    const bytes = new Uint8Array(words.buffer);
    // One probe of a closed window may just be on its way.
    const repeating = bytes[TcpInfo.retransmits]! > 0 || bytes[TcpInfo.probes]! > 1;
    return repeating ? words[TcpInfo.lastAckMs / 4]! : 0;
  }

  /** Closes the socket, and leaves it to the kernel to deliver what it has. */
  finish(): void {
    this.#resetOnClose(false);
    this.socket.destroy();
  }

  /** Closes the socket with a reset, so that no byte leaves this host any more. */
  discard(): void {
    // A socket that is connecting has sent nothing, and Node would wait for the connection in order to reset it.
    if (this.socket.connecting || this.socket.destroyed) this.socket.destroy();
    else this.socket.resetAndDestroy();
  }

  /** A linger time of zero holds however the descriptor comes to be closed, also by SIGKILL. */
  #resetOnClose(enabled: boolean): boolean {
    const linger = Int32Array.of(Number(enabled), 0);
    return this.#call('setsockopt', SOL_SOCKET, SO_LINGER, linger, linger.byteLength);
  }

  #call(name: keyof SystemCalls['numbers'], ...words: (number | Int32Array)[]): boolean {
    const calls = systemCalls();
    const descriptor = (this.socket as { _handle?: { fd: number } | null })._handle?.fd ?? -1;
    return calls !== undefined && descriptor >= 0 && calls.call(calls.numbers[name], descriptor, ...words) === 0;
  }
}
