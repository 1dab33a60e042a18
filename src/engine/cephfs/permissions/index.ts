/**
 * What a local file system does about permissions besides checking them, which the kernel does for us: it applies the
 * umask, keeps ACLs and modes in step, and takes privileges from a file that is changed. docs/permissions.md has the
 * rules. This module reads and stores; acl.ts and set-id.ts decide.
 */
import {
  ACCESS_ACL,
  DEFAULT_ACL,
  PERMISSIONS,
  UNNAMED_CALLER,
  type AttributeChanges,
  type CephFs,
  type Inode,
} from '../../../ceph/cephfs/index.js';
import { CephError, hasCode, tolerate } from '../../../ceph/support/errors.js';
import type { CallOptions } from '../../../ceph/support/wait.js';
import type * as fuse from '../../../fuse/index.js';
import { aclWithMode, decodeAcl, encodeAcl, inherit, isExtended, modeWithAcl, type Acl } from './acl.js';
import { NO_CREDENTIALS, type Credentials } from './credentials.js';
import { Processes } from './processes.js';
import {
  hasSetId,
  modeAfterAllocation,
  modeAfterChown,
  modeAfterEmptyChange,
  modeAfterWrite,
  modeForAcl,
  type FileMode,
} from './set-id.js';

export const FILE_CAPABILITIES = 'security.capability';

type ModeRule = (file: FileMode, caller: Credentials) => number;

/**
 * Whether the key lets any caller do what the mount is for, so that the mount can do without their names. A client
 * cannot read its own MDS caps, so it tries a request: one that sets the root's ctime, or that reads its totals.
 */
export async function treatsCallersAlike(fs: CephFs, readOnly: boolean, { signal }: CallOptions): Promise<boolean> {
  const options = { caller: UNNAMED_CALLER, signal };
  try {
    await (readOnly ? fs.getXattr(fs.root, 'ceph.dir.rfiles', options) : fs.setAttributes(fs.root, {}, options));
    // An eviction would report a change that is not in the journal yet as a loss.
    if (!readOnly) await fs.sync(fs.root, { signal });
    return true;
  } catch (error) {
    if (hasCode(error, 'EACCES', 'EPERM', 'EROFS', 'ENOSPC')) return false;
    throw error;
  }
}

export class Permissions {
  readonly #processes: Processes;
  /** The files whose capabilities the kernel has removed, until the SETATTR that follows that. */
  readonly #lostCapabilities = new WeakSet<Inode>();

  /** `onModeChanged` hears of the changes of mode that no reply tells the kernel of. */
  constructor(
    private readonly fs: CephFs,
    private readonly connection: fuse.FuseConnection,
    private readonly onModeChanged: (inode: Inode) => void,
  ) {
    this.#processes = new Processes(connection);
  }

  /** The mode and ACLs of an inode that is about to be made in `directory`. */
  async forNewInode(
    directory: Inode,
    kind: 'directory' | 'other',
    requested: number,
    caller: fuse.Caller,
  ): Promise<{ mode: number; xattrs: Record<string, Buffer> }> {
    const defaultAcl = await this.#storedAcl(directory, DEFAULT_ACL, caller);
    const { mode, acl } = inherit(defaultAcl, requested, caller.umask ?? 0);
    const xattrs: Record<string, Buffer> = {};
    if (acl) xattrs[ACCESS_ACL] = encodeAcl(acl);
    if (defaultAcl && kind === 'directory') xattrs[DEFAULT_ACL] = encodeAcl(defaultAcl);
    return { mode, xattrs };
  }

  /** Whether the mode alone says who may open the file, and truncating it would take nothing from it. */
  async isPlain(inode: Inode, caller: fuse.Caller): Promise<boolean> {
    const xattrs = await this.fs.cache.xattrs(inode, caller);
    return !hasSetId(inode) && !xattrs.has(ACCESS_ACL) && !xattrs.has(FILE_CAPABILITIES);
  }

  /** Does what must come before a SETATTR, and returns all the changes that it then has to make. */
  async beforeChange(inode: Inode, request: fuse.AttributeChanges, caller: fuse.Caller): Promise<AttributeChanges> {
    const { uid, gid, size, atime, mtime } = request;
    if (inode.isRegular && size !== undefined) await this.#dropCapabilities(inode, caller);
    if (request.mode !== undefined) await this.#updateAcl(inode, request.mode, caller);
    const mode = request.mode ?? (await this.#modeAfter(inode, request, caller));
    return { mode, uid, gid, size, atime, mtime };
  }

  /** The permission bits after a SETATTR that gives none. Undefined if it need not set them. */
  async #modeAfter(inode: Inode, request: fuse.AttributeChanges, caller: fuse.Caller): Promise<number | undefined> {
    const { uid, gid, size, atime, mtime, killPrivileges } = request;
    const lostCapabilities = this.#lostCapabilities.delete(inode);
    const isEmpty = (uid ?? gid ?? size ?? atime ?? mtime) === undefined;
    if (!killPrivileges && !isEmpty) return undefined;
    const credentials = await this.#credentialsFor(inode, caller);
    if (!hasSetId(inode)) return undefined;
    const isOpenForWriting = Array.from(this.fs.cache.openFiles(inode)).some((file) => file.writable);
    let mode: number | 'refused';
    if (isEmpty) mode = modeAfterEmptyChange(inode, credentials, { isOpenForWriting, lostCapabilities });
    else mode = size === undefined ? modeAfterChown(inode, credentials, gid) : modeAfterWrite(inode, credentials);
    if (mode === 'refused') throw new CephError('EPERM', "only a file's owner may clear its set-id bits");
    // Given an owner and no mode, the MDS would clear bits by a rule of its own.
    return mode === inode.mode && (uid ?? gid) === undefined ? undefined : mode & PERMISSIONS;
  }

  /** What must come before a write. `setId` is the request's `killPrivileges`. Undefined if there is nothing to do. */
  beforeWrite(inode: Inode, setId: boolean, caller: fuse.Caller): Promise<void> | undefined {
    return this.#dropPrivileges(inode, setId ? modeAfterWrite : undefined, caller);
  }

  beforeAllocation(inode: Inode, caller: fuse.Caller): Promise<void> | undefined {
    return this.#dropPrivileges(inode, modeAfterAllocation, caller);
  }

  #dropPrivileges(inode: Inode, rule: ModeRule | undefined, caller: fuse.Caller): Promise<void> | undefined {
    const { cache } = this.fs;
    const keepsMode = !rule || (cache.holds(inode, 'owner') && !hasSetId(inode));
    if (keepsMode && cache.cachedXattrs(inode)?.has(FILE_CAPABILITIES) === false) return undefined;
    return this.#dropCapabilities(inode, caller).then(async () => {
      if (rule) await this.#changeMode(inode, rule, caller);
    });
  }

  async #dropCapabilities(inode: Inode, caller: fuse.Caller): Promise<void> {
    await this.#removeIfStored(inode, FILE_CAPABILITIES, caller);
  }

  /** With no value, removes the attribute. */
  async changeXattr(
    inode: Inode,
    name: Buffer,
    value: Buffer | undefined,
    mode: fuse.XattrMode,
    caller: fuse.Caller,
  ): Promise<void> {
    const key = name.toString('latin1');
    if (key === ACCESS_ACL || key === DEFAULT_ACL) return this.#setAcl(inode, key, value && decodeAcl(value), caller);
    if (value) return this.fs.setXattr(inode, name, value, { caller, mode });
    await this.fs.removeXattr(inode, name, { caller });
    if (key === FILE_CAPABILITIES) this.#lostCapabilities.add(inode);
  }

  /**
   * The MDS cannot change an ACL and a mode in one step. While a file has an ACL, that and not the mode says what its
   * group may do. So an ACL is stored before its mode, and removed only once the mode that replaces it is durable.
   */
  async #setAcl(inode: Inode, name: string, acl: Acl | undefined, caller: fuse.Caller): Promise<void> {
    if (!this.connection.enforcesAcls)
      throw new CephError('ENOTSUP', 'the kernel enforces no ACL on a mount that an older cephlet made');
    if (!acl) return this.#removeIfStored(inode, name, caller);
    const isStored = name === DEFAULT_ACL || isExtended(acl);
    if (isStored) await this.fs.setXattr(inode, name, encodeAcl(acl), { caller });
    if (name === DEFAULT_ACL) return;
    const rule: ModeRule = (file, credentials) => modeWithAcl(modeForAcl(file, credentials), acl);
    const changed = await this.#changeMode(inode, rule, caller);
    if (isStored || !(await this.fs.cache.xattrs(inode, caller)).has(name)) return;
    if (changed) await this.fs.sync(inode);
    await this.#removeIfStored(inode, name, caller);
  }

  /** A chmod changes the ACL's entries for the owner, the mask and others, also where our kernel ignores the ACL. */
  async #updateAcl(inode: Inode, mode: number, caller: fuse.Caller): Promise<void> {
    const acl = await this.#storedAcl(inode, ACCESS_ACL, caller);
    if (!acl || modeWithAcl(mode, acl) === mode) return;
    const value = encodeAcl(aclWithMode(acl, mode));
    await tolerate(this.fs.setXattr(inode, ACCESS_ACL, value, { caller, mode: 'replace' }), 'ENODATA');
  }

  async #storedAcl(inode: Inode, name: string, caller: fuse.Caller): Promise<Acl | undefined> {
    const value = (await this.fs.cache.xattrs(inode, caller)).get(name);
    return value && decodeAcl(value);
  }

  async #removeIfStored(inode: Inode, name: string, caller: fuse.Caller): Promise<void> {
    if ((await this.fs.cache.xattrs(inode, caller)).has(name))
      await tolerate(this.fs.removeXattr(inode, name, { caller }), 'ENODATA');
  }

  /** Says whether the mode has changed. */
  async #changeMode(inode: Inode, rule: ModeRule, caller: fuse.Caller): Promise<boolean> {
    const credentials = await this.#credentialsFor(inode, caller);
    const mode = rule(inode, credentials);
    if (mode === inode.mode) return false;
    await this.fs.setAttributes(inode, { mode: mode & PERMISSIONS }, { caller });
    this.onModeChanged(inode);
    return true;
  }

  /** Brings the inode's owner and mode up to date. Only a set-id bit makes the caller's credentials matter. */
  async #credentialsFor(inode: Inode, caller: fuse.Caller): Promise<Credentials> {
    await this.fs.cache.refresh(inode, 'owner', caller);
    if (!hasSetId(inode)) return NO_CREDENTIALS;
    const credentials = await this.#processes.credentialsOf(caller);
    await this.fs.cache.refresh(inode, 'owner', caller);
    return credentials;
  }
}
