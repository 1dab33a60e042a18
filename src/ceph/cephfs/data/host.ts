import type { Log } from '../../support/log.js';
import type { Inode } from '../cache/inode.js';
import type { CacheObserver } from '../cache/observer.js';
import type { Capabilities } from '../caps/capabilities.js';
import type { CapFlusher } from '../caps/flusher.js';
import type { OpsHost } from '../ops/host.js';
import type { Requests } from '../requests/requests.js';
import type { Caller } from '../wire/request.js';
import type { MemoryBudget } from './memory-budget.js';

/** What an open file may use of the client. */
export type DataHost = OpsHost & {
  readonly log: Log;
  readonly caps: Pick<Capabilities, 'noteWriter' | 'putReference' | 'takeReference' | 'wantMaxSize'>;
  readonly flusher: Pick<CapFlusher, 'checkLater' | 'saveAttributes'>;
  readonly requests: Pick<Requests, 'describeOldest'>;
  readonly cacheObserver: Pick<CacheObserver, 'dataLost' | 'waitingForCaps'> | undefined;
  readonly options: { budget: MemoryBudget; stateObserver: { locksChanged(inode: Inode): void } | undefined };
  readonly predecessorFenced: Promise<void>;
  reopen(inode: Inode, newWriter?: Caller): Promise<void>;
};
