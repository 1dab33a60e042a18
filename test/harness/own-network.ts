/** A network namespace for a whole test file, in which a test may hold up the packets of single sockets. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { eventually, run, start } from './process.js';

const MARK = 'CEPHLET_TEST_OWN_NETWORK';

/** Runs this file again in a new namespace, and returns only there. Await it before anything else in the file. */
export async function enterOwnNetwork() {
  if (!process.env[MARK]) {
    const command = ['unshare', '--net', process.execPath, ...process.execArgv, ...process.argv.slice(1)];
    const [status] = await once(start(command, { stdio: 'inherit', env: { [MARK]: '1' } }), 'exit');
    process.exit(status ?? 1);
  }
  await run(['ip', 'link', 'set', 'lo', 'up']);
  // Loopback's routes come before every rule, until they are moved back.
  await run(['ip', 'rule', 'add', 'pref', '100', 'lookup', 'local']);
  await run(['ip', 'rule', 'delete', 'pref', '0']);
}

/** Each socket that has a peer, including those that the kernel keeps for a process that has closed them. */
async function sockets() {
  const lines = (await run(['ss', '-Htnp', 'state', 'connected'])).split('\n').filter(Boolean);
  return lines.map((line) => {
    const [, unread, unsent, local, peer, owner = ''] = line.split(/\s+/);
    const [port, peerPort] = [local, peer].map((address) => Number(address.split(':').at(-1)));
    return {
      unread: Number(unread),
      unsent: Number(unsent),
      port,
      peerPort,
      pid: Number(/pid=(\d+)/.exec(owner)?.[1]),
    };
  });
}

/** The local ports of the sockets that one process has to another, once all that it sent has been acknowledged. */
export function idlePorts(sender: number, receiver: number) {
  return eventually('the sockets to be idle', async () => {
    const all = await sockets();
    const isReceiver = (port: number) => all.some((socket) => socket.port === port && socket.pid === receiver);
    const found = all.filter(({ pid, peerPort }) => pid === sender && isReceiver(peerPort));
    return found.length > 0 && found.every(({ unsent }) => unsent === 0) && found.map(({ port }) => port);
  }) as Promise<number[]>;
}

/** Nothing passes between the sockets that a process has to a daemon. New sockets work. */
export class Cut {
  private constructor(
    private readonly ports: number[],
    private readonly daemon: number,
  ) {}

  static async between(sender: number, daemon: number) {
    assert.ok(process.env[MARK], 'a cut needs enterOwnNetwork');
    const cut = new Cut(await idlePorts(sender, daemon), daemon);
    await cut.#rules('add', 'sport');
    await cut.#rules('add', 'dport');
    return cut;
  }

  /** Waits until the sender's kernel holds bytes that it cannot send. */
  async holding(bytes = 1) {
    await eventually('bytes to be queued', async () => (await this.#queues()).unsent >= bytes);
  }

  /**
   * Ends the cut, and says whether anything that was held then reached the daemon. Whether a daemon acts on a request
   * that has a FIN right behind it is a race, so the daemon is paused and its sockets tell.
   */
  async heal() {
    process.kill(this.daemon, 'SIGSTOP');
    try {
      // One direction first, because a packet of the daemon's would make the kernel give a closed socket up.
      await this.#rules('delete', 'sport');
      return await eventually('what was held to arrive or be gone', async () => {
        const { unsent, unread } = await this.#queues();
        return unread > 0 ? 'delivered' : unsent === 0 && 'nothing';
      });
    } finally {
      await this.#rules('delete', 'dport');
      process.kill(this.daemon, 'SIGCONT');
    }
  }

  async #queues() {
    const queues = { unsent: 0, unread: 0 };
    for (const { port, peerPort, unsent, unread } of await sockets()) {
      if (this.ports.includes(port)) queues.unsent += unsent;
      if (this.ports.includes(peerPort)) queues.unread += unread;
    }
    return queues;
  }

  async #rules(action: 'add' | 'delete', side: 'sport' | 'dport') {
    for (const port of this.ports) {
      await run(['ip', 'rule', action, 'pref', '10', 'ipproto', 'tcp', side, `${port}`, 'blackhole']);
    }
  }
}
