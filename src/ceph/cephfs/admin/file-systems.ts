import { z } from 'zod';
import type { RadosClient } from '../../rados/index.js';
import type { CallOptions } from '../../support/wait.js';
import { parseReply } from './reply.js';

export interface FileSystemInfo {
  id: number;
  name: string;
  metadataPool: number;
  /** The first is the default. */
  dataPools: number[];
}

const dump = z.object({
  filesystems: z.array(
    z.object({
      id: z.number(),
      mdsmap: z.object({ fs_name: z.string(), metadata_pool: z.number(), data_pools: z.array(z.number()) }),
    }),
  ),
});

/** The file systems that the client's caps let it see. */
export async function listFileSystems(client: RadosClient, options?: CallOptions): Promise<FileSystemInfo[]> {
  const prefix = 'fs dump';
  const { filesystems } = parseReply(prefix, await client.monCommand({ prefix, format: 'json' }, options), dump);
  return filesystems.map(({ id, mdsmap }) => ({
    id,
    name: mdsmap.fs_name,
    metadataPool: mdsmap.metadata_pool,
    dataPools: mdsmap.data_pools,
  }));
}
