/** Listing directories. */
import { FileType, type DirectoryReader, type Inode } from '../../../ceph/cephfs/index.js';
import type * as fuse from '../../../fuse/index.js';
import type { Nodes } from './nodes.js';

type Calls = Required<Pick<fuse.FileSystem, 'opendir' | 'readdir' | 'releasedir' | 'fsyncdir'>>;

const DOT = Buffer.from('.');
const DOT_DOT = Buffer.from('..');
/** Each holds up to a thousand inodes that the cache may have dropped, and a pod can leave any number open. */
const READERS_WITH_ENTRIES = 16;

export function directoryCalls(nodes: Nodes): Calls {
  const { fs, cache, ids, files } = nodes;
  const readers = new Map<bigint, DirectoryReader>();

  /** A position means the same to every reader, so one that an earlier worker opened is simply opened again. */
  function readerOf(directory: Inode, handle: bigint, { uid, gid }: fuse.Caller): DirectoryReader {
    let reader = readers.get(handle);
    if (!reader) readers.set(handle, (reader = cache.openDirectory(directory, { uid, gid })));
    return reader;
  }

  /** Least recently used first. */
  const active = new Set<DirectoryReader>();

  function noteUse(reader: DirectoryReader): DirectoryReader {
    active.delete(reader);
    const [oldest] = active.add(reader);
    if (active.size > READERS_WITH_ENTRIES && active.delete(oldest!)) oldest!.trim();
    return reader;
  }

  return {
    opendir: (node, caller) =>
      nodes.withInode(node, caller, (directory) => {
        const handle = files.newHandle();
        readerOf(directory, handle, caller);
        return Promise.resolve({ handle });
      }),

    readdir: (node, handle, offset, listing, caller) =>
      nodes.withInode(node, caller, async (directory) => {
        const entries = await noteUse(readerOf(directory, handle, caller)).entriesAfter(Number(offset));
        const parent = { number: directory.directory?.parentNumber ?? directory.number, snapshot: directory.snapshot };
        if (offset < 1n && !listing.addName(DOT, 1n, ids.serialOf(directory), FileType.directory)) return;
        if (offset < 2n && !listing.addName(DOT_DOT, 2n, ids.serialOf(parent), FileType.directory)) return;
        // Without attributes: the kernel looks each name up before it uses it.
        for (const { name, inode, position } of entries)
          if (!listing.addName(Buffer.from(name, 'latin1'), BigInt(position), ids.serialOf(inode), inode.mode)) return;
      }),

    releasedir(_, handle) {
      const reader = readers.get(handle);
      if (reader) active.delete(reader);
      reader?.close();
      readers.delete(handle);
    },

    fsyncdir: (node, _, __, caller) => nodes.withInode(node, caller, (directory) => fs.sync(directory)),
  };
}
