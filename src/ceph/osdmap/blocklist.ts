import { decodeAddress, formatAddress, hostBytes, type EntityAddress } from '../encoding/address.js';
import type { Decoder } from '../encoding/decoder.js';

/** Blocklist entries by `entryKey`. In a range, the nonce is the length of the prefix. */
export type BlocklistEntries = ReadonlyMap<string, EntityAddress>;

function entryKey(address: EntityAddress): string {
  return `${address.protocol}:${formatAddress(address)}`;
}

/** Expiry times are dropped: an entry holds until the monitors remove it. */
export function decodeBlocklistEntries(decoder: Decoder): BlocklistEntries {
  return new Map(
    decoder.list(() => {
      const address = decodeAddress(decoder);
      decoder.time();
      return [entryKey(address), address];
    }),
  );
}

export function decodeBlocklistKey(decoder: Decoder): string {
  return entryKey(decodeAddress(decoder));
}

/** Whether the process is listed, or its whole host. The OSDs heed only entries for `any` protocol. */
export function listsAddress(entries: BlocklistEntries, address: EntityAddress): boolean {
  const process: EntityAddress = { ...address, protocol: 'any' };
  return entries.has(entryKey(process)) || entries.has(entryKey({ ...process, port: 0, nonce: 0 }));
}

export function coversAddress(ranges: BlocklistEntries, { host }: EntityAddress): boolean {
  if (ranges.size === 0 || !host) return false;
  const bytes = hostBytes(host);
  return Array.from(ranges.values()).some(
    (range) => range.host && sharePrefix(hostBytes(range.host), bytes, range.nonce),
  );
}

function sharePrefix(a: Buffer, b: Buffer, bits: number): boolean {
  const maskAt = (index: number): number => 0xff00 >> Math.min(Math.max(bits - 8 * index, 0), 8);
  return a.length === b.length && a.every((byte, index) => ((byte ^ b[index]!) & maskAt(index)) === 0);
}
