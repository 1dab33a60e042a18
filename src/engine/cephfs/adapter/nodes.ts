/** What every part of the adapter needs: the inode behind a node, and attributes that are fit to send. */
import type { CacheAccess, CephFs, Inode, Right } from '../../../ceph/cephfs/index.js';
import type * as fuse from '../../../fuse/index.js';
import type { Reply } from '../coherence/attributes.js';
import type { Coherence, NodeCopy } from '../coherence/index.js';
import type { NodeIds } from '../node-ids.js';
import type { OpenFiles } from '../open-files.js';

/** The most that the kernel sends at once. */
const PREFERRED_IO = 2 ** 20;
const SNAPSHOT_NAME_SECONDS = 5;

/** Only inside a snapshot can no other client change a name. docs/coherence.md says why no other is granted. */
export const nameSeconds = (directory: Inode): number =>
  directory.isLive || directory.isSnapshotDirectory ? 0 : SNAPSHOT_NAME_SECONDS;

interface Answering<T> {
  /** What must be up to date. Undefined if the MDS has just been asked. */
  right: Right | undefined;
  /** Finds the node's copy once the client has attributes, and returns what must come before the answer. */
  prepare: () => [NodeCopy, Promise<unknown> | undefined];
  answer: (copy: NodeCopy) => T;
}

export class Nodes {
  readonly cache: CacheAccess;

  constructor(
    readonly fs: CephFs,
    readonly ids: NodeIds,
    readonly coherence: Coherence,
    readonly files: OpenFiles,
  ) {
    this.cache = fs.cache;
  }

  async pinning<T>(inode: Inode, action: () => Promise<T>): Promise<T> {
    this.cache.pin(inode);
    try {
      return await action();
    } finally {
      this.cache.unpin(inode);
    }
  }

  /** Runs `action` on the node's inode, which is fetched if we have never heard of it or have let it go. */
  withInode<T>(node: bigint, caller: fuse.Caller, action: (inode: Inode) => Promise<T>): Promise<T> {
    const inode = this.ids.inodeOf(node);
    return this.pinning(inode, async () => {
      const loading = this.cache.load(inode, caller);
      if (loading) await loading;
      return action(inode);
    });
  }

  /**
   * Answers from attributes that are up to date. A lost session blanks them, and a size of zero would make the kernel
   * throw dirty pages away, so it starts again if that happens meanwhile.
   */
  whenCurrent<T>(inode: Inode, caller: fuse.Caller, answering: Answering<T>): fuse.Answer<T> {
    const refreshing = answering.right && this.cache.refresh(inode, answering.right, caller);
    const again = (): fuse.Answer<T> => this.whenCurrent(inode, caller, { ...answering, right: 'attributes' });
    const proceed = (): fuse.Answer<T> => {
      if (this.cache.isBlank(inode)) return again();
      const [copy, waiting] = answering.prepare();
      if (!waiting) return answering.answer(copy);
      return this.pinning(inode, async () => {
        await waiting;
        return copy.isEvicted ? again() : answering.answer(copy);
      });
    };
    return refreshing ? this.pinning(inode, () => refreshing.then(proceed)) : proceed();
  }

  /** When this resolves, the kernel has no size, owner or page of the file that is older than the call. */
  barrier(inode: Inode, caller: fuse.Caller): fuse.Answer<void> {
    return this.whenCurrent(inode, caller, {
      right: 'attributes',
      prepare: () => [this.coherence.of(inode), this.coherence.of(inode).barrier()],
      answer: () => {},
    });
  }

  /** The answer to a change, whose caller holds the node's lock. The kernel takes all of it as the truth. */
  changed(inode: Inode, caller: fuse.Caller, right: Right | undefined): fuse.Answer<fuse.Attributes> {
    return this.whenCurrent(inode, caller, {
      right,
      prepare: () => [this.coherence.of(inode), undefined],
      answer: (copy) => this.attributes(inode, copy, 'change'),
    });
  }

  /** The answer to our own `setattr`. The barrier that it is for has just brought the attributes up to date. */
  reloaded(inode: Inode, caller: fuse.Caller): fuse.Answer<fuse.Attributes> {
    return this.changed(inode, caller, this.coherence.of(inode).sizeChecked ? undefined : 'attributes');
  }

  /** The answer to a call that has made a name. */
  made(parent: bigint, name: Buffer, inode: Inode, caller: fuse.Caller): fuse.Answer<fuse.Entry> {
    return this.whenCurrent(inode, caller, {
      right: inode.isRegular ? 'size' : 'owner',
      prepare: () => [this.coherence.naming(inode), undefined],
      answer: (copy) => {
        this.coherence.names.set(parent, name, inode);
        return { node: copy.node, attributes: this.attributes(inode, copy, 'change'), validSeconds: 0 };
      },
    });
  }

  attributes(inode: Inode, copy: NodeCopy, reply: Reply): fuse.Attributes {
    const { size, atime, mtime, ctime, mode, links, uid, gid, rdev } = this.cache.stat(inode);
    const validSeconds = copy.answering(reply);
    const [serial, blocks, blockSize] = [this.ids.serialOf(inode), Math.ceil(size / 512), PREFERRED_IO];
    return { inode: serial, size, blocks, atime, mtime, ctime, mode, links, uid, gid, rdev, blockSize, validSeconds };
  }
}
