import { randomUUID } from 'node:crypto';
import { closeSync } from 'node:fs';
import { z } from 'zod';
import { CephError } from '../../ceph/support/errors.js';
import { waitFor } from '../../ceph/support/wait.js';
import type { NetlinkFamily } from '../../linux/index.js';
import { KernelDevice } from '../../nbd/kernel-device.js';
import { KernelServer, type KernelServerOptions } from '../../nbd/kernel-server.js';
import type { Frontend, FrontendHost, FrontendKind } from './frontend.js';

export const nbdStateSchema = z.object({
  transport: z.literal('nbd'),
  backend: z.string(),
  fallback: z.object({ name: z.string(), stamp: z.string() }).optional(),
});
type NbdState = z.infer<typeof nbdStateSchema>;

export async function startNbd(driver: NetlinkFamily, host: FrontendHost<NbdState>): Promise<Frontend> {
  const backend = `cephlet-${randomUUID()}`;
  await host.save({ transport: 'nbd', backend });
  return frontendOf(await KernelServer.connect(driver, backend, host.device, serverOptions(host)), host);
}

export const nbdFrontend: FrontendKind<NbdState> = {
  async resume(state, host, { cause, descriptors: [socket] }) {
    let kernel;
    try {
      kernel = await KernelDevice.find(state);
      if (!kernel) throw new CephError('ENODEV', 'its NBD device is gone');
    } catch (error) {
      if (socket !== undefined) closeSync(socket);
      throw error;
    }
    const server =
      cause === 'handover' && socket !== undefined
        ? KernelServer.inherit(kernel, socket, host.device, serverOptions(host))
        : await KernelServer.replace(kernel, socket, host.device, serverOptions(host));
    return frontendOf(server, host);
  },

  async discard(state) {
    await (await KernelDevice.find(state))?.disconnect();
  },
};

function serverOptions(host: FrontendHost<NbdState>): KernelServerOptions {
  return {
    log: host.log,
    onSocket: (socket, { identity }) => host.save({ transport: 'nbd', ...identity }, [socket]),
    onLost: (error) => host.onLost(error),
  };
}

async function frontendOf(server: KernelServer, host: FrontendHost<NbdState>): Promise<Frontend> {
  const path = await server.kernel.path().catch((error: unknown) => {
    server.abandon();
    throw error;
  });
  host.device.onResize(async (size) => {
    await server.resize(size);
    host.onResized(size);
  });
  return {
    transport: 'nbd',
    path,
    drain: ({ signal }) => waitFor(server.drain(), `the requests of ${path} to finish`, signal),
    prepareToStop: () => server.expectNoSuccessor(),
    abandon: () => server.abandon(),
    remove: (options) => server.disconnect(options),
  };
}
