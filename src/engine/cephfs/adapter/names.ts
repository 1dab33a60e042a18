/** Looking up, removing and moving names. */
import type { Inode } from '../../../ceph/cephfs/index.js';
import { CephError, hasCode, tolerate } from '../../../ceph/support/errors.js';
import type * as fuse from '../../../fuse/index.js';
import { nameSeconds, type Nodes } from './nodes.js';

type Calls = Required<Pick<fuse.FileSystem, 'lookup' | 'forget' | 'readlink' | 'unlink' | 'rmdir' | 'rename'>>;

const DOT = 0x2e;
const isDots = (name: Buffer): boolean => name[0] === DOT && name.length <= 2 && name.at(-1) === DOT;

export function nameCalls(nodes: Nodes): Calls {
  const { fs, cache, ids, coherence } = nodes;
  const { names } = coherence;

  function found(
    parent: bigint,
    directory: Inode,
    name: Buffer,
    inode: Inode | undefined,
    caller: fuse.Caller,
    source: 'cache' | 'mds',
  ): fuse.Answer<fuse.Entry | fuse.MissingEntry> {
    const validSeconds = nameSeconds(directory);
    if (!inode) {
      names.set(parent, name, undefined);
      return { validSeconds };
    }
    return nodes.whenCurrent(inode, caller, {
      // Of a directory, a path needs only the permissions. Others may be changing its entries all the time.
      right: source === 'mds' ? undefined : inode.isDirectory ? 'owner' : 'attributes',
      prepare: () => [coherence.naming(inode), coherence.of(inode).beforeLookup()],
      answer(copy) {
        names.set(parent, name, inode);
        return { node: copy.node, attributes: nodes.attributes(inode, copy, 'lookup'), validSeconds };
      },
    });
  }

  /** The kernel asks for "." and ".." only to follow a file handle. A reload does that, so this waits for none. */
  async function followHandle(node: bigint, name: Buffer, caller: fuse.Caller): Promise<fuse.Entry> {
    const start = ids.inodeOf(node);
    const inode = name.length === 1 ? start : await cache.parentOf(start, caller);
    return nodes.whenCurrent(inode, caller, {
      right: 'attributes',
      prepare() {
        if (inode.nlink === 0) throw new CephError('ESTALE', `${inode.toString()} has been deleted`);
        return [coherence.naming(inode), undefined];
      },
      answer: (copy) => ({ node: copy.node, attributes: nodes.attributes(inode, copy, 'lookup'), validSeconds: 0 }),
    });
  }

  /** The kernel drops a name that it removes or replaces. Were we to drop it too, we might hit what is there next. */
  async function without<T>(parent: bigint, name: Buffer, change: (was: Inode | undefined) => Promise<T>): Promise<T> {
    const was = names.set(parent, name, undefined);
    try {
      return await change(was);
    } catch (error) {
      coherence.nameAgain(parent, name, was);
      throw error;
    }
  }

  function remove(how: 'unlink' | 'rmdir'): Calls['unlink'] {
    return (parent, name, caller) =>
      nodes.withInode(parent, caller, (directory) =>
        without(parent, name, () => {
          const removal = fs[how](directory, name, { caller });
          // A name that a dead worker was asked to remove, and that is gone, has been removed.
          return caller.resent ? tolerate(removal, 'ENOENT') : removal;
        }),
      );
  }

  async function move(from: Inode, name: Buffer, to: Inode, newName: Buffer, caller: fuse.Caller): Promise<void> {
    try {
      await fs.rename(from, name, to, newName, { caller });
    } catch (error) {
      if (!(caller.resent && hasCode(error, 'ENOENT') && (await fs.lookup(to, newName, { caller })))) throw error;
    }
  }

  return {
    lookup(parent, name, caller) {
      if (isDots(name)) return followHandle(parent, name, caller);
      const known = ids.inodeOf(parent);
      const cached = cache.lookupCached(known, name);
      if (cached !== undefined) return found(parent, known, name, cached ?? undefined, caller, 'cache');
      return nodes.withInode(parent, caller, async (directory) => {
        const inode = await fs.lookup(directory, name, { caller });
        return found(parent, directory, name, inode, caller, 'mds');
      });
    },

    forget: (node) => coherence.forgotten(node),

    readlink: (node, caller) => nodes.withInode(node, caller, (inode) => Promise.resolve(fs.readlink(inode))),

    unlink: remove('unlink'),
    rmdir: remove('rmdir'),

    async rename({ parent, name, newParent, newName, mode }, caller) {
      if (mode !== 'replace') throw new CephError('EINVAL', `CephFS cannot rename atomically with ${mode}`);
      await nodes.withInode(parent, caller, (from) =>
        nodes.withInode(newParent, caller, (to) =>
          without(parent, name, async (moved) => {
            await without(newParent, newName, () => move(from, name, to, newName, caller));
            coherence.nameAgain(newParent, newName, moved);
          }),
        ),
      );
    },
  };
}
