import type { Inode } from './cache/inode.js';
import type { OpenFile } from './data/open-file.js';

export type { CacheObserver, Invalidation } from './cache/observer.js';

/** Keeps, outside this process, what a successor needs. Each call comes before the change is acknowledged. */
export interface StateObserver {
  /** Sessions are about to be opened under this UUID. */
  sessionNamed(uuid: string): void;
  /** See `inode.atRisk`. */
  riskChanged(inode: Inode): void;
  locksChanged(inode: Inode): void;
  fileFailed(file: OpenFile): void;
}
