import { closeSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Backoff } from '../ceph/support/backoff.js';
import { CephError, toError } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { sleep, type CallOptions } from '../ceph/support/wait.js';
import { duplicate, shutdownSocket, socketPair, type NetlinkFamily } from '../linux/index.js';
import type { BlockDevice } from './block-device.js';
import { NbdConnection } from './connection.js';
import { KernelDevice } from './kernel-device.js';

export interface KernelServerOptions {
  log: Log;
  /** Is lent our end of each socket that the kernel has taken, to keep a copy for a successor. */
  onSocket: (socket: number, kernel: KernelDevice) => Promise<void>;
  /** The kernel no longer takes a socket for the device, because somebody disconnected it. */
  onLost: (error: Error) => void;
}

/** Serves a block device to a /dev/nbdN, and replaces the socket if either side gives it up. */
export class KernelServer {
  #connection: NbdConnection | undefined;
  #state: 'serving' | 'stopped' = 'serving';
  #expectsSuccessor = true;
  /** Calls that change the kernel's device take turns. */
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly kernel: KernelDevice,
    private readonly device: BlockDevice,
    private readonly options: KernelServerOptions,
  ) {}

  /** If this fails, a device with this `backend` may be left. */
  static async connect(
    driver: NetlinkFamily,
    backend: string,
    device: BlockDevice,
    options: KernelServerOptions,
  ): Promise<KernelServer> {
    const [ours, theirs] = socketPair();
    const connection = new NbdConnection(duplicate(ours), device, options);
    try {
      const kernel = await KernelDevice.connect(driver, backend, theirs, device);
      await options.onSocket(ours, kernel);
      await kernel.hastenResends().catch((error: Error) => {
        options.log.warn({ error: error.message }, 'cannot write to /sys, so I/O pauses for 30 s if a worker dies');
      });
      const server = new KernelServer(kernel, device, options);
      server.#watch(connection, ours);
      return server;
    } catch (error) {
      void connection.destroy();
      throw error;
    } finally {
      closeSync(ours);
      closeSync(theirs);
    }
  }

  /** Takes over the socket of a server that was drained, and goes on at its next request. */
  static inherit(
    kernel: KernelDevice,
    socket: number,
    device: BlockDevice,
    options: KernelServerOptions,
  ): KernelServer {
    const server = new KernelServer(kernel, device, options);
    server.#watch(new NbdConnection(duplicate(socket), device, options), socket);
    closeSync(socket);
    return server;
  }

  /** Follows a server that died. Its socket, if there is still a copy, stopped at an unknown byte and is closed. */
  static async replace(
    kernel: KernelDevice,
    socket: number | undefined,
    device: BlockDevice,
    options: KernelServerOptions,
  ): Promise<KernelServer> {
    if (socket !== undefined) hangUp(socket);
    const server = new KernelServer(kernel, device, options);
    await server.#reconnect();
    return server;
  }

  resize(size: number): Promise<void> {
    return this.#inTurn(() => this.kernel.resize(size));
  }

  expectNoSuccessor(): void {
    if (this.#expectsSuccessor && this.#state === 'serving') void this.#expectSuccessor(false);
  }

  async #expectSuccessor(expected: boolean): Promise<void> {
    this.#expectsSuccessor = expected;
    await this.#inTurn(() => this.kernel.expectSuccessor(expected)).catch((error: Error) => {
      this.options.log.warn({ error: error.message }, "cannot set the NBD device's timeout");
    });
  }

  /** Stops between two requests, and leaves the device connected. See `NbdConnection.drain`. */
  async drain(): Promise<void> {
    if (!this.#expectsSuccessor) await this.#expectSuccessor(true);
    await this.#inTurn(() => Promise.resolve((this.#state = 'stopped')));
    await this.#connection?.drain();
    if (this.#connection?.broken) throw new CephError('EPIPE', 'the NBD socket broke, and cannot be handed over');
  }

  /** Stops at once, and leaves the device to a successor's `replace`. */
  abandon(): void {
    this.#state = 'stopped';
    void this.#connection?.destroy();
  }

  /** Removes the device, or fails with EBUSY and goes on serving it. */
  async disconnect(options: CallOptions): Promise<void> {
    await this.#inTurn(async () => {
      await this.kernel.disconnectIfUnused(options);
      this.#state = 'stopped';
    });
    await this.#connection?.destroy();
  }

  #inTurn<T>(action: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(action);
    this.#turn = result.catch(() => {});
    return result;
  }

  #watch(connection: NbdConnection, socket: number): void {
    const copy = duplicate(socket);
    this.#connection = connection;
    void connection.closed
      .then(() => {
        if (this.#state === 'stopped') return closeSync(copy);
        hangUp(copy);
        return this.#inTurn(() => this.#reconnect());
      })
      .catch((error: unknown) => this.options.onLost(toError(error)));
  }

  async #reconnect(): Promise<void> {
    for (const backoff = new Backoff(10, 1000); this.#state === 'serving';) {
      if (await this.#offerSocket()) return;
      await sleep(backoff.next(), 'the kernel to give up its old NBD socket');
    }
  }

  async #offerSocket(): Promise<boolean> {
    const [ours, theirs] = socketPair();
    const connection = new NbdConnection(duplicate(ours), this.device, this.options);
    try {
      await this.kernel.reconnect(theirs).finally(() => closeSync(theirs));
      // If the kernel dropped its end, ours is at end-of-file now, which the event loop's next poll finds.
      const taken = await Promise.race([connection.closed.then(() => false), nextTurn().then(() => nextTurn(true))]);
      if (!taken) return false;
      this.#expectsSuccessor = true;
      await this.options.onSocket(ours, this.kernel);
      this.#watch(connection, ours);
      return true;
    } catch (error) {
      void connection.destroy();
      throw error;
    } finally {
      closeSync(ours);
    }
  }
}

/** Closing alone would not reach the kernel, since the keeper has a copy. */
function hangUp(socket: number): void {
  shutdownSocket(socket);
  closeSync(socket);
}
