import { readFile } from 'node:fs/promises';
import type { TestContext } from 'node:test';
import type { BlockRequest } from '../../../src/engine/client.js';
import { uniqueName, type Cluster } from '../../harness/cluster.js';
import { TestNode, type EngineOptions } from '../../harness/engine.js';
import { attempt } from '../../harness/process.js';

export const MiB = 2 ** 20;

export async function kernelSize(device: string) {
  return Number(await readFile(`${device.replace('/dev/', '/sys/block/')}/size`, 'utf8')) * 512;
}

/** Images, and a user with no more than ceph-csi's caps. */
export async function fixture(cluster: Cluster) {
  const credentials = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd pool=rbd' });
  const request = (node: TestNode, image: string, more: Partial<BlockRequest> = {}): BlockRequest => ({
    volumeId: image,
    credentials,
    pool: 'rbd',
    image,
    access: 'single-writer',
    node: node.name,
    ...more,
  });
  const header = async (image: string) => `rbd_header.${(await cluster.json('rbd', 'info', image)).id}`;
  return {
    credentials,
    request,
    header,
    attach: (...args: Parameters<typeof request>) => args[0].client.attachBlock(request(...args)),

    newImage: async (...options: string[]) => {
      const name = uniqueName('image');
      await cluster.rbd('create', name, '--size', '16M', '--object-size', '1M', ...options);
      return name;
    },

    newNode: async (t: TestContext, options?: EngineOptions) => {
      const node = await TestNode.start(options);
      t.after(() => node.remove());
      return node;
    },

    /** The claim on an image, or '' if there is none. */
    claim: async (image: string) => {
      const command = cluster.command('rados', '-p', 'rbd', 'getxattr', await header(image), 'cephlet.writers');
      return (await attempt(command)).stdout.toString();
    },

    /** When each blocklisted address is let in again. */
    blocklist: async (): Promise<Record<string, string>> => {
      return (await cluster.json('ceph', 'osd', 'dump')).blocklist;
    },
  };
}
