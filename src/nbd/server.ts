import { closeSync, lstatSync, rmSync } from 'node:fs';
import { CephError, hasCode } from '../ceph/support/errors.js';
import { connectUnix, listenUnix, type UnixListener } from '../linux/index.js';
import type { BlockDevice } from './block-device.js';
import { NbdConnection, type ConnectionOptions } from './connection.js';

/** How long a client that is half-way through a request, or does not read its replies, may delay the end. */
const DRAIN_LIMIT_MS = 2000;

/** Exports one device on a Unix socket, which only this user can reach, to any number of clients. */
export class NbdServer {
  readonly #connections = new Set<NbdConnection>();
  readonly #listener: UnixListener;

  private constructor(
    private readonly path: string,
    device: BlockDevice,
    options: ConnectionOptions,
  ) {
    const serve = (socket: number): void => {
      const connection = new NbdConnection(socket, device, options);
      this.#connections.add(connection);
      void connection.closed.then(() => this.#connections.delete(connection));
    };
    this.#listener = listenUnix(path, serve, ({ message }) => options.log.error({}, message));
  }

  /** Replaces a socket that nobody listens on, and nothing else. */
  static listen(path: string, device: BlockDevice, options: ConnectionOptions & { names: string[] }): NbdServer {
    const existing = lstatSync(path, { throwIfNoEntry: false });
    if (existing && !existing.isSocket()) throw new CephError('EEXIST', `${path} exists, and is not a socket`);
    if (existing && isListening(path)) throw new CephError('EADDRINUSE', `another server listens on ${path}`);
    return new NbdServer(path, device, options);
  }

  /** Answers the requests that it has, then hangs up. */
  async close(): Promise<void> {
    this.#listener.close();
    rmSync(this.path, { force: true });
    const limit = setTimeout(
      () => this.#connections.forEach((connection) => void connection.destroy()),
      DRAIN_LIMIT_MS,
    );
    await Promise.all(Array.from(this.#connections, (connection) => connection.drain()));
    clearTimeout(limit);
  }
}

function isListening(path: string): boolean {
  try {
    closeSync(connectUnix(path));
    return true;
  } catch (error) {
    if (hasCode(error, 'ECONNREFUSED')) return false;
    throw error;
  }
}
