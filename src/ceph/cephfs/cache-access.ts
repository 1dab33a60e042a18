/** All that an adapter may know of the client beyond the calls of `CephFs`. */
import { formatAddress } from '../rados/index.js';
import { CephError } from '../support/errors.js';
import type { CallOptions } from '../support/wait.js';
import type { Inode } from './cache/inode.js';
import type { Client } from './client.js';
import { OpenFile } from './data/open-file.js';
import { leaveToSuccessor, takeOver, type Inheritance } from './data/takeover.js';
import { reclaim } from './mds/reclaim.js';
import type { CacheObserver } from './observers.js';
import { fetchAttributes, isFresh, refresh, statOf, type Stat } from './ops/attributes.js';
import { DirectoryReader } from './ops/listing.js';
import { lookupCached } from './ops/names.js';
import { cachedXattrs, storedXattrs } from './ops/xattrs.js';
import { pathOf } from './requests/request.js';
import { ANY_SHARED, Cap } from './wire/constants.js';
import type { Xattrs } from './wire/fields.js';
import type { Caller } from './wire/request.js';

const CAPS = {
  /** All that `stat` shows, and the extended attributes. */
  attributes: ANY_SHARED,
  /** Owner, group and mode. */
  owner: Cap.As,
  size: Cap.Fs,
  data: Cap.Fc,
} as const;

/** What the client may cache of an inode, because the MDS will tell it before that changes. */
export type Right = keyof typeof CAPS;

export interface CacheAccess {
  /** The cached inode, or a blank one. */
  inode(number: bigint, snapshot?: bigint): Inode;
  /** A blank inode has no attributes: the MDS has not spoken of it, or not since the session was lost. */
  isBlank(inode: Inode): boolean;
  /** What the cache knows of a name: its inode, null if it does not exist, or undefined if the MDS must be asked. */
  lookupCached(directory: Inode, name: Buffer): Inode | null | undefined;
  parentOf(directory: Inode, caller: Caller): Promise<Inode>;
  /** The reader pins the directory until it is closed. */
  openDirectory(directory: Inode, caller: Caller): DirectoryReader;

  /** A pinned inode stays cached, and the MDS does not purge it when its last name goes. */
  pin(inode: Inode): void;
  unpin(inode: Inode): void;

  holds(inode: Inode, right: Right): boolean;
  /** For how many milliseconds the inode's rights are sure to stand if the MDS falls silent. */
  timeLeft(inode: Inode): number;
  /** Brings what `right` covers up to date, though the right itself may be withheld. Undefined if it is up to date. */
  refresh(inode: Inode, right: Right, caller: Caller): Promise<void> | undefined;
  /** Fills a blank inode, and waits for no other client. Undefined if it is not blank. */
  load(inode: Inode, caller: Caller): Promise<void> | undefined;
  /** The attributes as cached. */
  stat(inode: Inode): Stat;
  /** As cached. It differs after any write that a `refresh` has taken in. */
  dataVersion(inode: Inode): string;
  /** Undefined if the MDS must be asked, as `xattrs` does. */
  cachedXattrs(inode: Inode): Xattrs | undefined;
  xattrs(inode: Inode, caller: Caller): Promise<Xattrs>;
  /** The files that are open on the inode. */
  openFiles(inode: Inode): Iterable<OpenFile>;
  /** Whether any owner on this client has an exclusive lock on part of the file. */
  isLockedExclusively(inode: Inode): boolean;
  observe(observer: CacheObserver): void;

  /** The UUID of the MDS sessions, by which a successor ends them. */
  readonly session: string;
  /** The client's address, as the blocklist names it. */
  readonly address: string;
  /** Why the client is without its cluster, or without an MDS at which it holds something. */
  readonly outage: string | undefined;
  /** What the oldest request to an MDS waits for, if it has waited this long. */
  describeOldestRequest(atLeastMs?: number): string | undefined;
  /** What an unmount waits for. */
  describeSaving(): string;
  /** An earlier client's open file, for `takeOver`. */
  restoreFile(inode: Inode, flags: number, caller: Caller): OpenFile;
  takeOver(inheritance: Inheritance, options: CallOptions): Promise<void>;
  leaveToSuccessor(files: Iterable<OpenFile>): Promise<void>;
  /** Ends an earlier client's sessions, and says whether any still stood. */
  endSession(uuid: string, options: CallOptions): Promise<boolean>;
}

export class ClientCache implements CacheAccess {
  constructor(private readonly client: Client) {}

  inode(number: bigint, snapshot?: bigint): Inode {
    return this.client.inodes.obtain(number, snapshot);
  }

  isBlank(inode: Inode): boolean {
    return inode.version === 0;
  }

  lookupCached(directory: Inode, name: Buffer): Inode | null | undefined {
    // There the name may be refused, which is for the full lookup to report.
    return directory.directory?.charmap ? undefined : lookupCached(directory, name.toString('latin1'));
  }

  async parentOf(directory: Inode, caller: Caller): Promise<Inode> {
    if (directory.isSnapshotDirectory) return this.inode(directory.number);
    if (!directory.isLive) throw new CephError('ESTALE', `the MDS does not name the parent of ${directory.toString()}`);
    const request = { op: 'lookupParent', caller, subject: directory, path: pathOf(directory) } as const;
    const { target } = await this.client.requests.run(request);
    if (!target) throw new CephError('ESTALE', `${directory.toString()} has no parent`);
    return target;
  }

  openDirectory(directory: Inode, caller: Caller): DirectoryReader {
    return new DirectoryReader(this.client, directory, caller);
  }

  pin(inode: Inode): void {
    inode.pins++;
  }

  unpin(inode: Inode): void {
    if (--inode.pins === 0 && inode.nlink === 0) this.client.flusher.checkSoon(inode);
  }

  holds(inode: Inode, right: Right): boolean {
    return right === 'data' ? !inode.isLive || inode.caps.holds(Cap.Fc) : isFresh(inode, CAPS[right]);
  }

  timeLeft(inode: Inode): number {
    return inode.caps.expiry - performance.now();
  }

  refresh(inode: Inode, right: Right, caller: Caller): Promise<void> | undefined {
    return refresh(this.client, inode, CAPS[right], caller);
  }

  load(inode: Inode, caller: Caller): Promise<void> | undefined {
    return this.isBlank(inode) ? fetchAttributes(this.client, inode, 0, caller) : undefined;
  }

  stat(inode: Inode): Stat {
    return statOf(inode);
  }

  dataVersion({ changeCount, size, mtime, ctime }: Inode): string {
    return `${changeCount} ${size} ${mtime.seconds}.${mtime.nanoseconds} ${ctime.seconds}.${ctime.nanoseconds}`;
  }

  cachedXattrs(inode: Inode): Xattrs | undefined {
    return cachedXattrs(inode);
  }

  xattrs(inode: Inode, caller: Caller): Promise<Xattrs> {
    return storedXattrs(this.client, inode, caller);
  }

  openFiles(inode: Inode): Iterable<OpenFile> {
    return Array.from(inode.file?.handles ?? []).filter((handle) => handle instanceof OpenFile);
  }

  isLockedExclusively(inode: Inode): boolean {
    return inode.file?.locks.all.some(({ type }) => type === 'exclusive') ?? false;
  }

  observe(observer: CacheObserver): void {
    this.client.cacheObserver = observer;
  }

  get session(): string {
    return this.client.uuid;
  }

  get address(): string {
    return formatAddress(this.client.rados.address);
  }

  get outage(): string | undefined {
    const { mds, outage } = this.client;
    const away = Array.from(mds.sessions.values()).find((session) => session.capCount > 0 && !session.takesRequests);
    return outage ?? (away && `waiting for ${mds.describe(away.rank)}`);
  }

  describeOldestRequest(atLeastMs?: number): string | undefined {
    return this.client.requests.describeOldest(atLeastMs);
  }

  describeSaving(): string {
    return this.client.rados.describeWaits()[0] ?? this.client.mds.describe(0);
  }

  restoreFile(inode: Inode, flags: number, caller: Caller): OpenFile {
    return new OpenFile(this.client, inode, flags, caller);
  }

  takeOver(inheritance: Inheritance, options: CallOptions): Promise<void> {
    return takeOver(this.client, inheritance, options);
  }

  leaveToSuccessor(files: Iterable<OpenFile>): Promise<void> {
    return leaveToSuccessor(this.client, files);
  }

  endSession(uuid: string, options: CallOptions): Promise<boolean> {
    return reclaim(this.client, uuid, options);
  }
}
