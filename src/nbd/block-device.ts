/**
 * What the NBD server exports. Calls may overlap, and fail with an error whose `code` is an errno name.
 * A write that has resolved is durable, unless the device says that it `needsFlush`.
 */
export interface BlockDevice {
  /** In bytes. */
  readonly size: number;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  /** Exactly `length` bytes, in pieces that may be shared and so must not be changed. */
  read(offset: number, length: number): Promise<Buffer[]>;
  /** The device may keep `data` and send it again later, so the caller must never change or reuse it. */
  write(offset: number, data: Buffer): Promise<void>;
  /** A hint: afterwards each byte of the range is either zero or what it was. */
  discard(offset: number, length: number): Promise<void>;
  writeZeroes(offset: number, length: number, options?: { keepAllocated?: boolean }): Promise<void>;
  /** Makes every write that has resolved durable. */
  flush(): Promise<void>;
  /** Calls `listener` after `size` changes, and lets it finish first. Returns a function that stops the calls. */
  onResize(listener: (size: number) => Promise<void> | void): () => void;
}
