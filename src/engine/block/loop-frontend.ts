/**
 * For kernels without NBD: a loop device over the only file of a FUSE mount. The mount is taken out of the tree at
 * once and lives on through descriptors, so that it depends on no container's mount namespace.
 */
import { randomUUID } from 'node:crypto';
import { closeSync } from 'node:fs';
import { mkdir, rmdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { z } from 'zod';
import { CephError, tolerate } from '../../ceph/support/errors.js';
import { sleep, throwIfCancelled, type CallOptions } from '../../ceph/support/wait.js';
import { FuseServer, mountFuse, serveDeviceFile } from '../../fuse/index.js';
import { attachLoop, detachLoop, duplicate, ensureDeviceNode, listLoops, resizeLoop } from '../../linux/index.js';
import { O_PATH, unmount, withOpen } from '../../linux/index.js';
import type { Frontend, FrontendHost, FrontendKind } from './frontend.js';

const SECTOR_BYTES = 512;
const RESIZE_ATTEMPTS = 20;

export const loopStateSchema = z.object({
  transport: z.literal('loop'),
  /** Where the mount is for a moment. Its last part is also the file's name, by which the loop device is found. */
  directory: z.string(),
  connection: z.object({ canResend: z.boolean(), canExpireEntries: z.boolean() }).optional(),
});
type LoopState = z.infer<typeof loopStateSchema>;

export async function startLoop(host: FrontendHost<LoopState>): Promise<Frontend> {
  const directory = join(host.stateDirectory, `cephlet-${randomUUID()}`);
  await host.save({ transport: 'loop', directory });
  await mkdir(directory, { mode: 0o700 });
  const { descriptor, connection } = await mountFuse(directory, { source: 'cephlet', subtype: 'cephlet-rbd' });
  const state: LoopState = { transport: 'loop', directory, connection };
  const frontend = new LoopFrontend(state, host, [descriptor]);
  await frontend.create();
  return frontend;
}

export const loopFrontend: FrontendKind<LoopState> = {
  async resume(state, host, { descriptors }) {
    const frontend = new LoopFrontend(state, host, descriptors);
    await frontend.adopt();
    return frontend;
  },

  async discard(state) {
    const device = await findDevice(state);
    if (device) await detachLoop(device, { lazy: true });
    await removeMountPoint(state);
  },
};

async function findDevice({ directory }: LoopState): Promise<string | undefined> {
  const loop = (await listLoops()).find(({ backingFile }) => backingFile.includes(basename(directory)));
  return loop && ensureDeviceNode(loop.name);
}

async function removeMountPoint({ directory }: LoopState): Promise<void> {
  await unmount(directory, { lazy: true });
  await tolerate(rmdir(directory), 'ENOENT');
}

class LoopFrontend implements Frontend {
  readonly transport = 'loop';
  path = '';
  #server: FuseServer | undefined;

  constructor(
    private readonly state: LoopState,
    private readonly host: FrontendHost<LoopState>,
    /** The FUSE connection, and then a reference to the file that needs no server to be closed. */
    private readonly descriptors: number[],
  ) {}

  create(): Promise<void> {
    return this.#serve(async () => {
      const { directory } = this.state;
      await withOpen(join(directory, basename(directory)), O_PATH, async (file) => {
        this.descriptors.push(duplicate(file));
      });
      await removeMountPoint(this.state);
      await this.host.save(this.state, this.descriptors);
      return attachLoop(this.#file, { readOnly: this.host.device.readOnly });
    });
  }

  adopt(): Promise<void> {
    return this.#serve(async () => {
      const device = await findDevice(this.state);
      if (!device) throw new CephError('ENODEV', 'its loop device is gone');
      return device;
    });
  }

  async drain(options: CallOptions): Promise<void> {
    await this.#server?.stop(options);
  }

  abandon(): void {
    void this.#server?.stop();
    for (const descriptor of this.descriptors.splice(0)) closeSync(descriptor);
  }

  async remove({ signal }: CallOptions): Promise<void> {
    throwIfCancelled(signal, `${this.path} to be detached`);
    // Not abandoned half-way, or we would not know whether the device still needs serving.
    const device = await findDevice(this.state);
    if (device) await detachLoop(device);
    this.abandon();
  }

  get #file(): string {
    return `/proc/self/fd/${this.descriptors[1]}`;
  }

  async #serve(locateDevice: () => Promise<string>): Promise<void> {
    const { state, host } = this;
    const [descriptor] = this.descriptors;
    try {
      if (descriptor === undefined || !state.connection) throw new CephError('ENOTCONN', 'its FUSE mount is gone');
      this.#server = new FuseServer({ descriptor, connection: state.connection, log: host.log });
      serveDeviceFile(this.#server, basename(state.directory), host.device, (size) => this.#resize(size));
      this.path = await locateDevice();
    } catch (error) {
      this.abandon();
      throw error;
    }
  }

  /** Older kernels ignore a smaller size that they learn while writes are under way, so this may take some tries. */
  async #resize(size: number): Promise<void> {
    for (let attempt = 0; attempt < RESIZE_ATTEMPTS && this.descriptors.length > 0; attempt++) {
      if ((await resizeLoop(this.path, { file: this.#file })) === size - (size % SECTOR_BYTES))
        return this.host.onResized(size);
      await sleep(10 * attempt, `${this.path} to take its new size`);
    }
    throw new CephError('EAGAIN', `${this.path} did not take its new size`);
  }
}
