import { randomBytes } from 'node:crypto';
import { closeSync, constants, fchmodSync, openSync, renameSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { CephError } from '../ceph/support/errors.js';
import { DescriptorWatch, WOULD_BLOCK } from './descriptor.js';
import { call, check, cString, O_CLOEXEC, systemError } from './system-call.js';

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOL_SOCKET = 1;
const SO_PEERCRED = 17;
const SHUT_RDWR = 2;
const BACKLOG = 1024;
const LONGEST_ADDRESS = 110;
const ACCEPT_RETRY_MS = 100;

export interface PeerCredentials {
  /** 0 for a process outside our PID namespace. */
  pid: number;
  uid: number;
  gid: number;
}

/** Two connected stream sockets. */
export function socketPair(): [number, number] {
  const pair = new Int32Array(2);
  check(call('socketpair', AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0, pair), 'make a socket pair');
  return [pair[0]!, pair[1]!];
}

/** Ends the connection for everyone who holds either end, which closing one copy does not. */
export function shutdownSocket(socket: number): void {
  check(call('shutdown', socket, SHUT_RDWR), 'shut a socket down');
}

/** Who connected the other end, as the kernel recorded it. */
export function peerCredentials(socket: number): PeerCredentials {
  const peer = new Int32Array(3);
  const length = Int32Array.of(peer.byteLength);
  check(call('getsockopt', socket, SOL_SOCKET, SO_PEERCRED, peer, length), "learn a socket's peer");
  return { pid: peer[0]!, uid: peer[1]! >>> 0, gid: peer[2]! >>> 0 };
}

/** Goes through the directory's descriptor, because an address holds only 107 bytes of path. */
function callWithAddress(name: 'bind' | 'connect', socket: number, path: string): number {
  const directory = openSync(dirname(path), constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    const address = Buffer.concat([Buffer.of(AF_UNIX, 0), cString(`/proc/self/fd/${directory}/${basename(path)}`)]);
    if (address.length > LONGEST_ADDRESS) throw new CephError('ENAMETOOLONG', `the socket name ${path} is too long`);
    return call(name, socket, address, address.length);
  } finally {
    closeSync(directory);
  }
}

function newSocket(prepare: (socket: number) => void): number {
  const socket = check(call('socket', AF_UNIX, SOCK_STREAM | O_CLOEXEC | constants.O_NONBLOCK, 0), 'make a socket');
  try {
    prepare(socket);
    return socket;
  } catch (error) {
    closeSync(socket);
    throw error;
  }
}

/** Never waits. Fails with ENOENT or ECONNREFUSED if nobody listens, and with EAGAIN if the listener is swamped. */
export function connectUnix(path: string): number {
  return newSocket((socket) => check(callWithAddress('connect', socket, path), `connect to ${path}`));
}

export interface UnixListener {
  /** Leaves the socket's file, which may be a successor's by now. */
  close(): void;
}

/** Listens on a socket that only this user can reach. It replaces whatever was at `path` in one step. */
export function listenUnix(
  path: string,
  onConnection: (socket: number) => void,
  onError: (error: Error) => void,
): UnixListener {
  const temporary = join(dirname(path), `.${randomBytes(6).toString('hex')}.sock`);
  const listener = newSocket((socket) => {
    fchmodSync(socket, 0o600);
    check(callWithAddress('bind', socket, temporary), `bind ${path}`);
    try {
      check(call('listen', socket, BACKLOG), `listen on ${path}`);
      renameSync(temporary, path);
    } finally {
      rmSync(temporary, { force: true });
    }
  });
  const watch = new DescriptorWatch(listener, () => {
    const socket = call('accept4', listener, 0, 0, O_CLOEXEC);
    if (socket >= 0) return onConnection(socket);
    if (socket === WOULD_BLOCK) return;
    // Out of descriptors, the connection stays queued and would wake us without end.
    watch.want(false);
    setTimeout(() => watch.want(true), ACCEPT_RETRY_MS);
    onError(systemError(socket, `accept a connection on ${path}`));
  });
  watch.want(true);
  let open = true;
  return {
    close() {
      watch.close();
      if (open) closeSync(listener);
      open = false;
    },
  };
}

/** A socket's mode is not enough, since whatever shares the directory may widen it. */
export function rootOnly(serve: (socket: number) => void): (socket: number) => void {
  return (socket) => (peerCredentials(socket).uid === 0 ? serve(socket) : closeSync(socket));
}
