/** Opening, reading and writing files. */
import { constants } from 'node:fs';
import type { OpenFile } from '../../../ceph/cephfs/index.js';
import { CephError } from '../../../ceph/support/errors.js';
import type * as fuse from '../../../fuse/index.js';
import type { Permissions } from '../permissions/index.js';
import type { Nodes } from './nodes.js';

type Calls = Required<
  Pick<fuse.FileSystem, 'open' | 'read' | 'write' | 'flush' | 'release' | 'fsync' | 'syncfs' | 'fallocate'>
>;

const { O_APPEND, O_DIRECT, O_DSYNC, O_SYNC, O_TRUNC } = constants;
/** Every sync(2) on the machine waits for our answer, so a cluster that is away must not hold it for ever. */
const SYNCFS_MS = 60_000;

/** Gives the kernel a handle for the file, with what `prepare` finds. If that fails, the file is closed. */
export async function handOut<T>(
  { ids, files }: Nodes,
  file: OpenFile,
  pages: 'keep-pages' | 'drop-pages',
  prepare: () => fuse.Answer<T>,
): Promise<T & fuse.OpenFile> {
  try {
    const prepared = await prepare();
    const handle = files.add(ids.nodeOf(file.inode), file);
    const directIo = files.bypassesPages(file);
    const parallelWrites = (file.flags & O_DIRECT) !== 0;
    return { ...prepared, handle, keepCache: pages === 'keep-pages', directIo, parallelWrites };
  } catch (error) {
    file.abandon();
    throw error;
  }
}

/** Resolves with the offset at which the data landed. */
async function store(
  file: OpenFile,
  { offset, data, flags }: fuse.WriteRequest,
  directIo: boolean,
  caller: fuse.Caller,
): Promise<number> {
  // The kernel follows a synchronous write with fsync only if the write went through its pages.
  const sync = !(flags & O_DSYNC && directIo) ? undefined : (flags & O_SYNC) === O_SYNC ? 'all' : 'data';
  const options = { keep: true, direct: (flags & (O_DIRECT | O_DSYNC)) !== 0, sync } as const;
  if (!(flags & O_APPEND)) return file.write(offset, data, options).then(() => offset);
  if (caller.resent) throw new CephError('EIO', 'an append was under way when its worker died, and may have been made');
  return file.append(data, options);
}

export function fileCalls(nodes: Nodes, permissions: Permissions): Calls {
  const { fs, cache, ids, coherence, files } = nodes;

  /** Dirty pages never make a file longer: what lies past its end, another client has truncated away. */
  async function writeBack(file: OpenFile, { offset, data }: fuse.WriteRequest): Promise<void> {
    const { inode } = file;
    if (coherence.hasFencedPages(inode)) {
      const loss = new CephError(
        'EIO',
        `stores through a mapping of ${inode.toString()} were lost with the MDS session`,
      );
      for (const each of cache.openFiles(inode)) if (each.writable) each.fail(loss);
      throw loss;
    }
    if (offset + data.length > inode.size) {
      coherence.waitingForCaps(inode);
      do await cache.refresh(inode, 'size', file.caller);
      while (cache.isBlank(inode));
    }
    await file.write(offset, data.subarray(0, Math.max(0, inode.size - offset)), { keep: true, direct: false });
  }

  return {
    async open(node, flags, caller) {
      const file = await fs.open(ids.inodeOf(node), flags & ~O_TRUNC, { caller });
      return handOut(nodes, file, 'keep-pages', () => nodes.barrier(file.inode, caller));
    },

    async read(_, handle, offset, length, __, intoPages) {
      const file = files.get(handle);
      const copy = coherence.of(file.inode);
      if (intoPages) {
        // The kernel reads no page past the size that it has.
        return copy.readingPages(offset, length, () =>
          file.readPieces(offset, length, { sizeChecked: copy.sizeChecked }),
        );
      }
      const flushing = copy.beforeBypassing(offset, length);
      if (flushing) await flushing;
      return file.readPieces(offset, length);
    },

    async write(_, request, caller) {
      const file = files.get(request.handle);
      if (request.fromCache) return writeBack(file, request);
      const { inode } = file;
      const { offset, data } = request;
      const directIo = files.bypassesPages(file);
      const write = async (): Promise<number> => {
        const dropping = permissions.beforeWrite(inode, request.killPrivileges, caller);
        if (dropping) await dropping;
        return store(file, request, directIo, caller);
      };
      if (!directIo) return coherence.of(inode).writingPages(offset, data.length, write);
      return coherence.of(inode).writingPastPages(offset, data.length, write);
    },

    flush(_, handle, lockOwner) {
      const file = files.get(handle);
      return file.unlockOwner(lockOwner)?.then(() => file.flush()) ?? file.flush();
    },

    async release(_, handle) {
      const file = files.find(handle);
      if (!file) return;
      try {
        await file.release();
      } finally {
        files.remove(file);
      }
    },

    fsync: (_, handle, dataOnly) => files.get(handle).sync({ dataOnly }),

    syncfs: () => fs.syncAll({ signal: AbortSignal.timeout(SYNCFS_MS) }),

    async fallocate(_, { handle, offset, length, mode, keepSize }, caller) {
      const file = files.get(handle);
      await permissions.beforeAllocation(file.inode, caller);
      await file.allocate({ offset, length, zero: mode !== 'allocate', keepSize });
    },
  };
}
