import { evaluateRule } from '../crush/index.js';
import type { EntityAddress } from '../encoding/address.js';
import { CephError } from '../support/errors.js';
import { advance } from './advance.js';
import { coversAddress, listsAddress } from './blocklist.js';
import { NO_CONTENTS, osdIsUp, type MapContents } from './contents.js';
import { decodeFullMap } from './full-map.js';
import { decodeIncremental } from './incremental.js';
import { place, type Placement } from './placement.js';
import { crushInputOf, pgSeedOf, type PoolInfo } from './pool.js';

const Flag = { full: 1 << 1, pausedReads: 1 << 2, pausedWrites: 1 << 3 } as const;

/** CRUSH's results for one pool, by input. They outlive the epoch: most epochs change nothing that CRUSH sees. */
type CrushResults = Map<number, readonly number[]>;

/** One epoch of the cluster's OSD map. It never changes, and keeps no reference to the bytes that it came from. */
export class OsdMap {
  /** Epoch 0, which has no pools and no OSDs: the map before the first one arrives. */
  static readonly EMPTY = new OsdMap(NO_CONTENTS);

  readonly #contents: MapContents;
  readonly #crushResults = new Map<number, CrushResults>();
  /** By pool, then by PG. */
  readonly #placements = new Map<number, Map<number, Placement>>();
  #upCount: number | undefined;

  private constructor(contents: MapContents) {
    this.#contents = contents;
  }

  /** Decodes a full map. Bad bytes are EBADMSG. */
  static decode(bytes: Buffer): OsdMap {
    return new OsdMap(decodeFullMap(bytes));
  }

  /** The map of the next epoch. An incremental of any other epoch or cluster is EINVAL. */
  applyIncremental(bytes: Buffer): OsdMap {
    const old = this.#contents;
    const contents = advance(old, decodeIncremental(bytes));
    const next = new OsdMap(contents);
    if (contents.crush !== old.crush || contents.osdWeights !== old.osdWeights) return next;
    for (const [id, results] of this.#crushResults) {
      const [before, after] = [old.pools.get(id)!, contents.pools.get(id)];
      if (after?.crushRule === before.crushRule && after.size === before.size) next.#crushResults.set(id, results);
    }
    return next;
  }

  get epoch(): number {
    return this.#contents.epoch;
  }

  get fsid(): string {
    return this.#contents.fsid;
  }

  /** By id. A pool that an incremental does not touch stays the same object. */
  get pools(): ReadonlyMap<number, PoolInfo> {
    return this.#contents.pools;
  }

  poolByName(name: string): PoolInfo | undefined {
    for (const pool of this.pools.values()) if (pool.name === name) return pool;
    return undefined;
  }

  get pausedReads(): boolean {
    return (this.#contents.flags & Flag.pausedReads) !== 0;
  }

  get pausedWrites(): boolean {
    return (this.#contents.flags & Flag.pausedWrites) !== 0;
  }

  /** The cluster-wide flag. Current releases mark each pool instead, so check `PoolInfo.full` too. */
  get full(): boolean {
    return (this.#contents.flags & Flag.full) !== 0;
  }

  get upCount(): number {
    return (this.#upCount ??= this.#contents.osds.filter((_, osd) => this.isUp(osd)).length);
  }

  isUp(osd: number): boolean {
    return osdIsUp(this.#contents, osd);
  }

  /** The epoch of the OSD's latest boot, or 0. */
  upFrom(osd: number): number {
    return this.#contents.osds[osd]?.upFrom ?? 0;
  }

  /** Where the OSD listens, or last listened if it is down. */
  addressesOf(osd: number): readonly EntityAddress[] {
    return this.#contents.osds[osd]?.addresses ?? [];
  }

  /** Whether the process, its host or a range around its host is on the blocklist. The protocol is ignored. */
  isBlocklisted(address: EntityAddress): boolean {
    return listsAddress(this.#contents.blocklist, address) || coversAddress(this.#contents.blocklistRanges, address);
  }

  /**
   * Where a PG lives, computed once for this map. `pgSeed` comes from `pgSeedOf`. A missing pool is ENOENT, and a CRUSH
   * rule that cannot be evaluated is EOPNOTSUPP.
   */
  placement(poolId: number, pgSeed: number): Placement {
    return this.#placements.get(poolId)?.get(pgSeed) ?? this.#place(poolId, pgSeed);
  }

  #place(poolId: number, pgSeed: number): Placement {
    const pool = this.pools.get(poolId);
    if (!pool) throw new CephError('ENOENT', `pool ${poolId} does not exist in OSD map ${this.epoch}`);
    const folded = pgSeedOf(pool, pgSeed);
    if (folded !== pgSeed) return this.placement(poolId, folded);
    const placement = place(this.#contents, pool, pgSeed, this.#crushResult(pool, crushInputOf(pool, pgSeed)));
    tableOf(this.#placements, poolId).set(pgSeed, placement);
    return placement;
  }

  #crushResult({ id: poolId, crushRule: ruleId, size }: PoolInfo, input: number): readonly number[] {
    const results = tableOf(this.#crushResults, poolId);
    let osds = results.get(input);
    if (!osds) {
      const { crush, osdWeights } = this.#contents;
      osds = evaluateRule(crush, { ruleId, input, size, poolId, osdWeights });
      results.set(input, osds);
    }
    return osds;
  }
}

function tableOf<V>(tables: Map<number, Map<number, V>>, poolId: number): Map<number, V> {
  let table = tables.get(poolId);
  if (!table) tables.set(poolId, (table = new Map()));
  return table;
}
