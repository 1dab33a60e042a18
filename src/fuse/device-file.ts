import { constants } from 'node:fs';
import { timestampOf } from '../ceph/encoding/encoder.js';
import { CephError } from '../ceph/support/errors.js';
import {
  ROOT_NODE,
  type AllocateRequest,
  type Answer,
  type Attributes,
  type Entry,
  type FileSystem,
  type Listing,
  type MissingEntry,
  type OpenFile,
  type Usage,
  type WriteRequest,
} from './file-system.js';
import type { FuseServer } from './server.js';

const FILE_NODE = 2n;
const BLOCK_BYTES = 4096;
const ACCESS_MODE = 3;

/** The part of a block device that a file needs. */
export interface FileBackend {
  readonly size: number;
  readonly readOnly: boolean;
  read(offset: number, length: number): Promise<Buffer[]>;
  write(offset: number, data: Buffer): Promise<void>;
  writeZeroes(offset: number, length: number, options?: { keepAllocated?: boolean }): Promise<void>;
  flush(): Promise<void>;
  onResize(listener: (size: number) => Promise<void> | void): () => void;
}

/**
 * Serves a device as the only file of a mount, for a loop device to sit on. It has no state, so any server can take
 * over. `onResized` is called once the kernel can see a new size: the time for `resizeLoop`.
 */
export function serveDeviceFile(
  server: FuseServer,
  name: string,
  device: FileBackend,
  onResized?: (size: number) => Promise<void> | void,
): void {
  const announceSize = (): void => {
    server.cache.extend(FILE_NODE, device.size);
    server.cache.invalidateAttributes(FILE_NODE);
  };
  server.serve(new DeviceFile(Buffer.from(name), device));
  // The size may have changed while nobody was serving.
  announceSize();
  const stopListening = device.onResize((size) => {
    announceSize();
    return onResized?.(size);
  });
  void server.ended.then(stopListening);
}

class DeviceFile implements FileSystem {
  readonly #time = timestampOf(Date.now());

  constructor(
    private readonly name: Buffer,
    private readonly device: FileBackend,
  ) {}

  lookup(_parent: bigint, name: Buffer): Entry | MissingEntry {
    return name.equals(this.name) ? this.#entry() : { validSeconds: Infinity };
  }

  #entry(): Entry {
    return { node: FILE_NODE, attributes: this.getattr(FILE_NODE), validSeconds: Infinity };
  }

  getattr(node: bigint): Attributes {
    const isRoot = node === ROOT_NODE;
    const size = isRoot ? 0 : this.device.size;
    return {
      inode: node,
      size,
      blocks: Math.ceil(size / 512),
      atime: this.#time,
      mtime: this.#time,
      ctime: this.#time,
      mode: isRoot ? constants.S_IFDIR | 0o500 : constants.S_IFREG | (this.device.readOnly ? 0o400 : 0o600),
      links: isRoot ? 2 : 1,
      uid: 0,
      gid: 0,
      rdev: 0,
      blockSize: BLOCK_BYTES,
      validSeconds: Infinity,
    };
  }

  /** The loop device takes its discard granularity from here. */
  statfs(): Usage {
    const blocks = Math.ceil(this.device.size / BLOCK_BYTES);
    return { blockSize: BLOCK_BYTES, blocks, freeBlocks: 0, files: 2, freeFiles: 0, longestName: 255 };
  }

  readdir(_node: bigint, _handle: bigint, offset: bigint, listing: Listing): void {
    if (offset < 1n && !listing.addName(Buffer.from('.'), 1n, ROOT_NODE, constants.S_IFDIR)) return;
    if (offset < 2n && !listing.addName(Buffer.from('..'), 2n, ROOT_NODE, constants.S_IFDIR)) return;
    if (offset < 3n) listing.add(this.name, 3n, this.#entry());
  }

  open(_node: bigint, flags: number): OpenFile {
    if ((flags & ACCESS_MODE) !== constants.O_RDONLY) this.#checkWritable(0, 0);
    return { handle: 0n, directIo: true, parallelWrites: true, noFlush: true };
  }

  read(_node: bigint, _handle: bigint, offset: number, length: number): Answer<Buffer[]> {
    const available = Math.min(length, this.device.size - offset);
    return available > 0 ? this.device.read(offset, available) : [];
  }

  write(_node: bigint, { offset, data }: WriteRequest): Promise<void> {
    this.#checkWritable(offset, data.length);
    return this.device.write(offset, data);
  }

  fsync(): Promise<void> {
    return this.device.flush();
  }

  /** The loop device punches holes for write-zeroes as well as for discard, so a mere hint would corrupt data. */
  fallocate(_node: bigint, { offset, length, mode }: AllocateRequest): Promise<void> {
    if (mode === 'allocate') throw new CephError('EOPNOTSUPP', 'a device cannot reserve space');
    this.#checkWritable(offset, length);
    return this.device.writeZeroes(offset, length, { keepAllocated: mode === 'zero-range' });
  }

  #checkWritable(offset: number, length: number): void {
    if (this.device.readOnly) throw new CephError('EROFS', 'the device is read-only');
    if (offset + length > this.device.size) throw new CephError('ENOSPC', 'the write goes past the end of the device');
  }
}
