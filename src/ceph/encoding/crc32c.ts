import { crc32c as hardwareCrc32c } from '@node-rs/crc32';

const REVERSED_POLYNOMIAL = 0x82f63b78;

/** Below this length, a table costs less than a call into native code. */
const SHORT_INPUT = 96;

const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ REVERSED_POLYNOMIAL : crc >>> 1;
  return crc;
});

/** Ceph's CRC32C. Unlike the standard one it inverts neither seed nor result, so a result seeds the next piece. */
export function crc32c(seed: number, bytes: Uint8Array, start = 0, end = bytes.length): number {
  if (end - start > SHORT_INPUT) {
    const view = end - start === bytes.length ? bytes : bytes.subarray(start, end);
    return ~hardwareCrc32c(view, ~seed >>> 0) >>> 0;
  }
  let crc = seed | 0;
  for (let index = start; index < end; index++) crc = TABLE[(crc ^ bytes[index]!) & 0xff]! ^ (crc >>> 8);
  return crc >>> 0;
}
