import type { CrushMap } from '../crush/index.js';
import type { EntityAddress } from '../encoding/address.js';
import { DecodeError } from '../encoding/decoder.js';
import type { BlocklistEntries } from './blocklist.js';
import type { PoolInfo } from './pool.js';
import type { PgName } from './wire.js';

export const OsdState = { exists: 1 << 0, up: 1 << 1 } as const;

export const FULL_AFFINITY = 0x10000;

/** A hundred times Ceph's default limit. An incremental can raise the count in four bytes, so it needs a bound. */
const MOST_OSDS = 1_000_000;

export interface Osd {
  /** OsdState bits. Ceph's other bits do not concern a client, and are not kept up to date. */
  readonly state: number;
  readonly addresses: readonly EntityAddress[];
  readonly upFrom: number;
  readonly primaryAffinity: number;
}

export const ABSENT_OSD: Osd = { state: 0, addresses: [], upFrom: 0, primaryAffinity: FULL_AFFINITY };

/** One epoch's data. Nothing in it is ever changed, so the next epoch shares whatever stays the same. */
export interface MapContents {
  readonly fsid: string;
  readonly epoch: number;
  readonly flags: number;
  readonly pools: ReadonlyMap<number, PoolInfo>;
  readonly osds: readonly Osd[];
  /** Each OSD's reweight. It is apart from `osds` because it is the only part that CRUSH's results depend on. */
  readonly osdWeights: Uint32Array;
  readonly crush: CrushMap;
  readonly pgTemp: ReadonlyMap<PgName, readonly number[]>;
  readonly primaryTemp: ReadonlyMap<PgName, number>;
  readonly upmaps: ReadonlyMap<PgName, readonly number[]>;
  readonly upmapItems: ReadonlyMap<PgName, readonly (readonly [from: number, to: number])[]>;
  readonly upmapPrimaries: ReadonlyMap<PgName, number>;
  readonly blocklist: BlocklistEntries;
  readonly blocklistRanges: BlocklistEntries;
}

export const NO_CONTENTS: MapContents = {
  fsid: '00000000-0000-0000-0000-000000000000',
  epoch: 0,
  flags: 0,
  pools: new Map(),
  osds: [],
  osdWeights: new Uint32Array(),
  crush: {
    buckets: [],
    rules: [],
    ruleNames: new Map(),
    deviceCount: 0,
    tunables: { localRetries: 0, localFallbackRetries: 0, totalRetries: 0, descendOnce: false, varyR: 0, stable: 0 },
    msrTunables: { descents: 0, collisionTries: 0 },
    overrides: new Map(),
  },
  pgTemp: new Map(),
  primaryTemp: new Map(),
  upmaps: new Map(),
  upmapItems: new Map(),
  upmapPrimaries: new Map(),
  blocklist: new Map(),
  blocklistRanges: new Map(),
};

export function checkOsdCount(count: number): number {
  if (count < 0 || count > MOST_OSDS) throw new DecodeError(`max_osd is ${count}, outside 0 to ${MOST_OSDS}`);
  return count;
}

export function osdExists({ osds }: MapContents, osd: number): boolean {
  return ((osds[osd]?.state ?? 0) & OsdState.exists) !== 0;
}

export function osdIsUp(contents: MapContents, osd: number): boolean {
  return osdExists(contents, osd) && (contents.osds[osd]!.state & OsdState.up) !== 0;
}
