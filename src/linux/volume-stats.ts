import { constants } from 'node:os';
import { Decoder } from '../ceph/encoding/decoder.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { abandonable, callInThread, check } from './system-call.js';

const STATFS_BYTES = 120;

export interface VolumeStats {
  bytes: { total: number; used: number; available: number };
  inodes: { total: number; used: number; available: number };
}

/** Callers share a call that is under way, so that polling a stuck mount does not pile up threads. */
const underWay = new Map<string, Promise<VolumeStats>>();

async function statfs(path: string): Promise<VolumeStats> {
  const bytes = Buffer.alloc(STATFS_BYTES);
  let result = await callInThread('statfs', path, bytes);
  // A request that a dying FUSE server had read fails this way, whether or not the mount outlives it.
  if (result === -constants.errno.ECONNABORTED) result = await callInThread('statfs', path, bytes);
  check(result, `read the usage of ${path}`);
  const decoder = new Decoder(bytes);
  const next = (): number => Number(decoder.bigU64());
  decoder.skip(16); // type, preferred I/O size
  const [blocks, free, available, files, freeFiles] = [next(), next(), next(), next(), next()];
  decoder.skip(16); // id, longest name
  const blockSize = next();
  return {
    bytes: { total: blocks * blockSize, used: (blocks - free) * blockSize, available: available * blockSize },
    inodes: { total: files, used: Math.max(files - freeFiles, 0), available: freeFiles },
  };
}

/** The usage of the file system that holds `path`. */
export function volumeStats(path: string, { signal }: CallOptions = {}): Promise<VolumeStats> {
  return abandonable(`the file system at ${path} to answer`, signal, () => {
    const stats = underWay.get(path) ?? statfs(path).finally(() => underWay.delete(path));
    underWay.set(path, stats);
    return stats;
  });
}
