import { constants } from 'node:fs';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { Backoff } from '../ceph/support/backoff.js';
import { CephError, tolerate } from '../ceph/support/errors.js';
import { sleep, type CallOptions } from '../ceph/support/wait.js';
import {
  deviceAttribute,
  deviceUsers,
  ensureDeviceNode,
  netlinkAttribute,
  NetlinkFamily,
  runProgram,
  withOpen,
} from '../linux/index.js';
import type { BlockDevice } from './block-device.js';
import { exportFlags } from './protocol.js';

const { u32, u64, string, nested } = netlinkAttribute;

const NetlinkCommand = { connect: 1, disconnect: 2, reconfigure: 3 } as const;
const Attribute = {
  index: 1,
  size: 2,
  blockSize: 3,
  timeout: 4,
  serverFlags: 5,
  clientFlags: 6,
  sockets: 7,
  deadConnectionTimeout: 8,
  backend: 10,
} as const;
const SOCKET_ITEM = 1;
const SOCKET_DESCRIPTOR = 1;
const DISCONNECT_ON_CLOSE = 1 << 1;

const SECTOR_BYTES = 512;
/** How long requests wait while no engine is connected at all. After that they fail, so that their pods can end. */
const DEAD_CONNECTION_SECONDS = 600;
/** The same once the node may be shutting down, when the last unmount comes after every process has been killed. */
const STOPPING_SECONDS = 20;
/**
 * With no I/O timeout, a request that is this late is not failed. It is sent again if its socket was replaced, and
 * otherwise logged. The kernel's 30 s would be the pause after each crash of a worker. The timer is up to a second
 * late each time, so I/O resumes at most 3 s after the new worker has connected.
 */
const RESEND_MS = 2000;
const DISCONNECT_ATTEMPTS = 6;

/** What tells our device from one that has taken its number since. */
export interface KernelDeviceIdentity {
  /** Unique to one attachment. Linux 5.14 and later keep it. */
  backend: string;
  /** Older kernels keep only the id of the thread that connected, which means something until the next boot. */
  fallback?: { name: string; stamp: string } | undefined;
}

/** Undefined if the kernel has no NBD driver. */
export const findNbdDriver = (options?: CallOptions): Promise<NetlinkFamily | undefined> =>
  NetlinkFamily.find('nbd', options);

/** Tries modprobe, for a kernel that does not load the driver when asked for it. Returns whether the driver is there. */
export async function loadNbdDriver(): Promise<boolean> {
  if (await findNbdDriver()) return true;
  await tolerate(runProgram(['modprobe', 'nbd']), 'ENOEXEC', 'EIO');
  return (await findNbdDriver()) !== undefined;
}

const sockets = (socket: number): Buffer =>
  nested(Attribute.sockets, [nested(SOCKET_ITEM, [u32(SOCKET_DESCRIPTOR, socket)])]);

async function stampOf(name: string): Promise<string> {
  return `${(await readFile('/proc/sys/kernel/random/boot_id', 'utf8')).trim()}/${deviceAttribute(name, 'pid')}`;
}

async function isDevice(name: string, { backend, fallback }: KernelDeviceIdentity): Promise<boolean> {
  const found = deviceAttribute(name, 'backend');
  if (found !== undefined) return found === backend;
  return fallback?.name === name && fallback.stamp === (await stampOf(name));
}

/** One /dev/nbdN. The kernel takes copies of the sockets that it is given. */
export class KernelDevice {
  private constructor(
    private readonly driver: NetlinkFamily,
    private readonly name: string,
    readonly identity: KernelDeviceIdentity,
  ) {}

  /** The other end of `socket` must be served already, since the kernel may read at once. */
  static async connect(
    driver: NetlinkFamily,
    backend: string,
    socket: number,
    device: Pick<BlockDevice, 'size' | 'readOnly'>,
  ): Promise<KernelDevice> {
    const [reply] = await driver.request(NetlinkCommand.connect, [
      u64(Attribute.size, device.size),
      u64(Attribute.blockSize, SECTOR_BYTES),
      u64(Attribute.serverFlags, exportFlags(device)),
      u64(Attribute.timeout, 0),
      u64(Attribute.deadConnectionTimeout, DEAD_CONNECTION_SECONDS),
      sockets(socket),
      string(Attribute.backend, backend),
    ]);
    const index = reply?.u32(Attribute.index);
    if (index === undefined) throw new CephError('EPROTO', 'the kernel did not say which NBD device it connected');
    const name = `nbd${index}`;
    return new KernelDevice(driver, name, { backend, fallback: { name, stamp: await stampOf(name) } });
  }

  /** Undefined if the device is gone, as after a reboot. */
  static async find(identity: KernelDeviceIdentity): Promise<KernelDevice | undefined> {
    const likely = identity.fallback ? [identity.fallback.name] : await readdir('/sys/block');
    for (const name of likely) {
      if (!/^nbd\d+$/.test(name) || !(await isDevice(name, identity))) continue;
      const driver = await findNbdDriver();
      if (!driver) throw new CephError('ENODEV', `cannot reach /dev/${name}: use the host's network namespace`);
      return new KernelDevice(driver, name, identity);
    }
    return undefined;
  }

  /** Makes the device's node if it is missing, and gives its path. */
  path(): Promise<string> {
    return ensureDeviceNode(this.name);
  }

  exists(): Promise<boolean> {
    return isDevice(this.name, this.identity);
  }

  hastenResends(): Promise<void> {
    return writeFile(`/sys/block/${this.name}/queue/io_timeout`, `${RESEND_MS}`);
  }

  /** If the kernel has not yet seen its old socket die, it reports success and drops the new one. */
  reconnect(socket: number): Promise<void> {
    return this.#reconfigure(
      u64(Attribute.clientFlags, 0),
      u64(Attribute.deadConnectionTimeout, DEAD_CONNECTION_SECONDS),
      sockets(socket),
    );
  }

  /** Sets how long requests will wait once nobody has the socket. */
  expectSuccessor(expected: boolean): Promise<void> {
    return this.#reconfigure(
      u64(Attribute.deadConnectionTimeout, expected ? DEAD_CONNECTION_SECONDS : STOPPING_SECONDS),
    );
  }

  /** Some kernels wait for the requests in flight, so the device must be served meanwhile. */
  resize(size: number): Promise<void> {
    return this.#reconfigure(u64(Attribute.size, size));
  }

  /** Fails all I/O from now on. The number stays taken until the last user closes the device. */
  async disconnect(): Promise<void> {
    if (await this.exists()) await this.driver.request(NetlinkCommand.disconnect, [this.#index]);
  }

  /** Fails with EBUSY if anyone, in any namespace, has the device mounted or open. */
  async disconnectIfUnused({ signal }: CallOptions = {}): Promise<void> {
    const path = `/dev/${this.name}`;
    // udev opens a device for a moment after each change.
    const backoff = new Backoff(20, 400);
    for (let attempt = 0; attempt < DISCONNECT_ATTEMPTS; attempt++) {
      if (attempt > 0) await sleep(backoff.next(), `${path} to be closed`, signal);
      if (await this.#disconnectIfLast()) return;
    }
    const users = await deviceUsers(path, { signal });
    throw new CephError('EBUSY', `cannot detach ${path}: it is ${users.join(', ') || 'open in another namespace'}`);
  }

  /** The kernel tells nobody how many have a device open, but it can be told to disconnect when the last one closes. */
  async #disconnectIfLast(): Promise<boolean> {
    if (!(await this.exists())) return true;
    const setFlags = (flags: number): Promise<void> =>
      tolerate(this.#reconfigure(u64(Attribute.clientFlags, flags)), 'EINVAL');
    await withOpen(await this.path(), constants.O_RDONLY, () => setFlags(DISCONNECT_ON_CLOSE));
    await setFlags(0);
    return !(await this.exists());
  }

  get #index(): Buffer {
    return u32(Attribute.index, Number(this.name.slice('nbd'.length)));
  }

  /** Fails with EINVAL if the device is disconnected, or is somebody else's by now. */
  async #reconfigure(...attributes: Buffer[]): Promise<void> {
    const backend = string(Attribute.backend, this.identity.backend);
    await this.driver.request(NetlinkCommand.reconfigure, [this.#index, backend, ...attributes]);
  }
}
