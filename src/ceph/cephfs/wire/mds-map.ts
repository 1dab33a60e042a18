import { decodeAddressVector, type EntityAddress } from '../../encoding/address.js';
import { Decoder } from '../../encoding/decoder.js';
import { decodeLarge } from './fields.js';

/** The steps by which a daemon takes over a rank, in order. */
export const RankState = {
  replay: 8,
  resolve: 9,
  reconnect: 10,
  rejoin: 11,
  clientReplay: 12,
  active: 13,
  stopping: 14,
} as const;

export interface RankInfo {
  /** Changes whenever another daemon, or the same one restarted, takes the rank. */
  globalId: number;
  name: string;
  state: number;
  addresses: EntityAddress[];
  /** The ranks to which this one may hand our capabilities. */
  exportTargets: number[];
}

/** The part of MDSMap that a client acts on. */
export interface MdsMap {
  epoch: number;
  sessionTimeoutMs: number;
  maxFileSize: number;
  dataPools: number[];
  /** The ranks that exist, served or not. */
  ranksIn: number[];
  /** The ranks that have a daemon. */
  ranks: Map<number, RankInfo>;
}

/** MMDSMap. */
export function decodeMdsMap(front: Buffer): MdsMap {
  const message = new Decoder(front);
  message.skip(16 + 4);
  const decoder = new Decoder(message.blob());
  return decoder.struct('MDSMap', 5, () => {
    const epoch = decoder.u32();
    decoder.skip(12); // flags, last failure, root
    const sessionTimeoutMs = decoder.u32() * 1000;
    decoder.skip(4); // autoclose
    const maxFileSize = Math.min(decodeLarge(decoder), Number.MAX_SAFE_INTEGER);
    decoder.skip(4); // max_mds
    const daemons = decoder.map(() => decoder.u64(), decodeDaemon);
    const dataPools = decoder.list(() => decoder.i64());
    decoder.skip(8 + 2); // CAS pool, extension version
    skipCompatSet(decoder);
    decoder.skip(8 + 8 + 8 + 4); // metadata pool, created, modified, table server
    const ranksIn = decoder.list(() => decoder.i32());
    decoder.skip(decoder.count() * 8); // incarnations
    const ranks = new Map<number, RankInfo>();
    for (let left = decoder.count(); left > 0; left--) {
      const rank = decoder.i32();
      const daemon = daemons.get(decoder.u64());
      if (daemon) ranks.set(rank, daemon);
    }
    return { epoch, sessionTimeoutMs, maxFileSize, dataPools, ranksIn, ranks };
  });
}

function decodeDaemon(decoder: Decoder): RankInfo {
  return decoder.struct('mds_info_t', 10, () => {
    const globalId = decoder.u64();
    const name = decoder.string();
    decoder.skip(8); // rank, incarnation
    const state = decoder.i32();
    decoder.skip(8); // state sequence
    const addresses = decodeAddressVector(decoder);
    decoder.skip(8 + 4); // laggy since, standby for rank
    decoder.blob();
    return { globalId, name, state, addresses, exportTargets: decoder.list(() => decoder.i32()) };
  });
}

function skipCompatSet(decoder: Decoder): void {
  for (let set = 0; set < 3; set++) {
    decoder.skip(8);
    decoder.map(
      () => decoder.bigU64(),
      () => decoder.blob(),
    );
  }
}

export interface FileSystemList {
  defaultId: number;
  idsByName: Map<string, number>;
}

/** MFSMapUser. */
export function decodeFileSystemList(front: Buffer): FileSystemList {
  const decoder = new Decoder(front);
  decoder.skip(4);
  return decoder.struct('FSMapUser', 1, () => {
    decoder.skip(4);
    const defaultId = decoder.i32();
    const entry = (): [string, number] => {
      const id = decoder.i32();
      return [decoder.string(), id];
    };
    return { defaultId, idsByName: new Map(decoder.list(() => decoder.struct('fs_info_t', 1, entry))) };
  });
}
