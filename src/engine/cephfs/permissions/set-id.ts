/**
 * When a file loses its set-id bits, by the rules of Linux 6.2 and later (fs/attr.c). With FUSE_HANDLE_KILLPRIV_V2 the
 * kernel leaves this to us. Where a caller's credentials are incomplete, a change clears the bits that it might, and
 * `chown(-1, -1)`, which anybody can send, clears none that it might not.
 */
import { constants } from 'node:fs';
import { Capability, isCapable, mayChangeMode, mayKeepSetGid, type Credentials, type Owner } from './credentials.js';

const { S_IFDIR, S_IFMT, S_IXGRP } = constants;
const SET_UID = 0o4000;
const SET_GID = 0o2000;

export interface FileMode extends Owner {
  /** Type and permission bits. */
  readonly mode: number;
}

const isDirectory = ({ mode }: FileMode): boolean => (mode & S_IFMT) === S_IFDIR;

export const hasSetId = ({ mode }: FileMode): boolean => (mode & (SET_UID | SET_GID)) !== 0;

/** The mode after a write or truncation by a caller who lacks CAP_FSETID. */
export function modeAfterWrite(file: FileMode, caller: Credentials): number {
  const keepsSetGid = !(file.mode & S_IXGRP) && mayKeepSetGid(caller, file);
  return file.mode & ~(keepsSetGid ? SET_UID : SET_UID | SET_GID);
}

/** FUSE says whether the caller of a write has CAP_FSETID, but not whether that of `fallocate` has. */
export const modeAfterAllocation = (file: FileMode, caller: Credentials): number =>
  isCapable(caller, Capability.fsetid) ? file.mode : modeAfterWrite(file, caller);

function clearedByChown(file: FileMode, caller: Credentials, newGid = file.gid): number {
  if (isDirectory(file)) return file.mode;
  const mode = modeAfterWrite(file, caller);
  // Linux clears a bit by way of a chmod, which judges set-gid once more, by the new group.
  return mode === file.mode || mayKeepSetGid(caller, file, newGid) ? mode : mode & ~SET_GID;
}

/** The mode after a change of owner or group that the kernel has allowed. CAP_CHOWN alone may not clear a bit. */
export function modeAfterChown(file: FileMode, caller: Credentials, newGid?: number): number | 'refused' {
  const mode = clearedByChown(file, caller, newGid);
  const hasOnlyChown = (caller.capabilities & (Capability.chown | Capability.fowner)) === Capability.chown;
  return mode !== file.mode && hasOnlyChown && caller.uid !== file.uid ? 'refused' : mode;
}

/** What else than `chown(-1, -1)` an empty SETATTR may be: the kernel sends one before some writes, too. */
export interface PossibleWrite {
  isOpenForWriting: boolean;
  /** The kernel has just removed `security.capability`, as it does even for a writer who keeps the set-id bits. */
  lostCapabilities: boolean;
}

/** The mode after a SETATTR that changes nothing. Whatever a write clears is left for the write itself to clear. */
export function modeAfterEmptyChange(file: FileMode, caller: Credentials, write: PossibleWrite): number | 'refused' {
  const mode = clearedByChown(file, caller);
  const writerKeepsBits = write.isOpenForWriting && write.lostCapabilities && isCapable(caller, Capability.fsetid);
  if (mode === file.mode || writerKeepsBits) return file.mode;
  if (mayChangeMode(caller, file)) return mode;
  return caller.complete && !write.isOpenForWriting ? 'refused' : file.mode;
}

/** The mode before an access ACL's rights are put in. A directory's set-gid gives nobody rights, so doubt keeps it. */
export function modeForAcl(file: FileMode, caller: Credentials): number {
  const keepsSetGid = mayKeepSetGid(caller, file) || (isDirectory(file) && !caller.complete);
  return keepsSetGid ? file.mode : file.mode & ~SET_GID;
}
