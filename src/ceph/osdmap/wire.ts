import { crc32c } from '../encoding/crc32c.js';
import { DecodeError, Decoder } from '../encoding/decoder.js';

// Pieces that full and incremental maps share.

const ENVELOPE_VERSION = 8;

/**
 * Checks the CRC of a full or incremental map, and gives `body` its two structs: the part for clients, then the part
 * for OSDs. An error says which kind of map was bad.
 */
export function decodeEnvelope<T>(name: string, bytes: Buffer, body: (decoder: Decoder) => T): T {
  try {
    const decoder = new Decoder(bytes);
    return structSince(decoder, 'the envelope', ENVELOPE_VERSION, ENVELOPE_VERSION, () => {
      const start = decoder.offset;
      decoder.skipStruct();
      decoder.skipStruct();
      const end = decoder.offset;
      const expected = decoder.u32();
      const actual = crc32c(
        crc32c(0xffffffff, bytes, 0, end),
        bytes,
        decoder.offset,
        decoder.offset + decoder.remaining,
      );
      if (actual !== expected) throw new DecodeError(`its CRC is ${actual}, but it should be ${expected}`);
      return body(new Decoder(bytes.subarray(start, end)));
    });
  } catch (error) {
    throw error instanceof DecodeError ? new DecodeError(`bad ${name}: ${error.message}`) : error;
  }
}

/** A versioned struct that must be at least `oldest`: the version of Nautilus, which Pacific clusters all use. */
export function structSince<T>(
  decoder: Decoder,
  name: string,
  oldest: number,
  known: number,
  body: (version: number) => T,
): T {
  return decoder.struct(name, known, (version) => {
    if (version < oldest)
      throw new DecodeError(`${name} has version ${version}, and the oldest supported is ${oldest}`);
    return body(version);
  });
}

/** A PG as Ceph prints it, such as `3.1f`. */
export type PgName = string;

export function pgName(poolId: number, seed: number): PgName {
  return `${poolId}.${seed.toString(16)}`;
}

/** pg_t. */
export function decodePg(decoder: Decoder): PgName {
  decoder.skip(1); // version
  const name = pgName(decoder.i64(), decoder.u32());
  decoder.skip(4); // the long-gone preferred OSD
  return name;
}

export const i32 = (decoder: Decoder): number => decoder.i32();
export const u32 = (decoder: Decoder): number => decoder.u32();
export const i64 = (decoder: Decoder): number => decoder.i64();
export const text = (decoder: Decoder): string => decoder.string();
export const osdList = (decoder: Decoder): number[] => decoder.list(i32);
export const osdPairs = (decoder: Decoder): [number, number][] => decoder.list(() => [decoder.i32(), decoder.i32()]);

/** A map of maps of strings: erasure-code profiles, or a pool's applications. */
export function decodeSettings(decoder: Decoder): Map<string, Map<string, string>> {
  return decoder.map(text, () => decoder.map(text, text));
}

/** Steps over a container whose elements have a fixed size. */
export function skipElements(decoder: Decoder, bytesEach: number): void {
  decoder.skip(decoder.count() * bytesEach);
}

/** Steps over intervals of snapshot ids, by pool. */
export function skipSnapIntervals(decoder: Decoder): void {
  decoder.map(i64, () => skipElements(decoder, 16));
}
