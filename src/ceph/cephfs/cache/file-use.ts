/** What the cache and the capabilities need to know of a file that has been opened. `data/` provides it. */
import type { FileLock } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';

/** An open file. */
export interface FileUser {
  readonly writable: boolean;
  readonly caller: Caller;
  readonly failure: Error | undefined;
  fail(error: Error): void;
  noteLoss(error: Error): void;
}

export interface FileUse {
  readonly handles: ReadonlySet<FileUser>;
  /** Open files, by mode. */
  readonly readers: number;
  readonly writers: number;
  readonly opener: Caller | undefined;
  readonly inUse: boolean;
  /** Whether a read or write is waiting for the MDS. */
  readonly hasWaiters: boolean;
  readonly cache: {
    readonly hasUnwritten: boolean;
    startWriteBack(): void;
    writeBack(): Promise<void>;
    dropClean(): void;
    dropAll(): void;
  };
  readonly lock: { exclusively<T>(change: () => Promise<T>): Promise<T> };
  readonly locks: {
    readonly all: readonly (FileLock & { handle: FileUser })[];
    clear(): readonly { handle: FileUser }[];
  };
  /** Tells those who wait that the inode's capabilities have changed. */
  wake(): void;
  changed(): Promise<void>;
}
