import type { RadosClient } from '../../rados/index.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Losses } from '../cache/losses.js';
import type { CapFlusher } from '../caps/flusher.js';
import type { MdsCluster } from '../mds/cluster.js';
import type { Requests } from '../requests/requests.js';
import type { Caller } from '../wire/request.js';

/** What an operation on names or attributes may use of the client. */
export interface OpsHost {
  readonly rados: RadosClient;
  readonly mds: Pick<MdsCluster, 'map'>;
  readonly inodes: Pick<InodeTable, 'all' | 'obtain'>;
  readonly losses: Losses;
  readonly flusher: Pick<CapFlusher, 'check' | 'checkSoon' | 'markDirty' | 'save' | 'saveAll'>;
  readonly requests: Pick<Requests, 'attempt' | 'journaled' | 'run'>;
  readonly options: { caller: Caller; path: string };
  assertOpen(): void;
}
