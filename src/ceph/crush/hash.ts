import { CephError } from '../support/errors.js';

const SEED = 1315423911;
const PAD_X = 231232;
const PAD_Y = 1232;
const GOLDEN_RATIO = 0x9e3779b9 | 0;

/** The first two words of the latest `mix`. Returning three words would allocate in the innermost loop. */
const mixed = new Int32Array(2);

/** Robert Jenkins' 96-bit mix. Returns the third word. */
function mix(a: number, b: number, c: number): number {
  a = (a - b - c) ^ (c >>> 13);
  b = (b - c - a) ^ (a << 8);
  c = (c - a - b) ^ (b >>> 13);
  a = (a - b - c) ^ (c >>> 12);
  b = (b - c - a) ^ (a << 16);
  c = (c - a - b) ^ (b >>> 5);
  mixed[0] = a = (a - b - c) ^ (c >>> 3);
  mixed[1] = b = (b - c - a) ^ (a << 10);
  return (c - a - b) ^ (b >>> 15);
}

// CRUSH's rjenkins1 hashes. They take and return signed 32-bit words, which V8 keeps unboxed.

export function hash2(a: number, b: number): number {
  let hash = mix(a, b, SEED ^ a ^ b);
  b = mixed[1]!;
  hash = mix(PAD_X, mixed[0]!, hash);
  return mix(b, PAD_Y, hash);
}

export function hash3(a: number, b: number, c: number): number {
  let hash = mix(a, b, SEED ^ a ^ b ^ c);
  a = mixed[0]!;
  b = mixed[1]!;
  hash = mix(c, PAD_X, hash);
  c = mixed[0]!;
  const x = mixed[1]!;
  hash = mix(PAD_Y, a, hash);
  const y = mixed[0]!;
  return mix(y, c, mix(b, x, hash));
}

export function hash4(a: number, b: number, c: number, d: number): number {
  let hash = mix(a, b, SEED ^ a ^ b ^ c ^ d);
  a = mixed[0]!;
  b = mixed[1]!;
  hash = mix(c, d, hash);
  c = mixed[0]!;
  d = mixed[1]!;
  hash = mix(a, PAD_X, hash);
  const x = mixed[1]!;
  hash = mix(PAD_Y, b, hash);
  const y = mixed[0]!;
  return mix(y, d, mix(c, x, hash));
}

/** Ceph's numbers for the hashes of names, as found in pools and in directory layouts. */
export const StringHashType = { linux: 1, rjenkins: 2 } as const;

/** Holds the bytes of a short name, so that hashing one allocates nothing. */
const scratch = Buffer.alloc(1024);
const MOST_BYTES_PER_CODE_UNIT = 3;

/** ceph_str_hash, as an unsigned word. A string is hashed as UTF-8. */
export function stringHash(type: number, name: string | Uint8Array): number {
  if (typeof name !== 'string') return hashBytes(type, name, name.length);
  if (name.length * MOST_BYTES_PER_CODE_UNIT > scratch.length) return stringHash(type, Buffer.from(name));
  return hashBytes(type, scratch, scratch.write(name));
}

function hashBytes(type: number, bytes: Uint8Array, length: number): number {
  if (type === StringHashType.rjenkins) return jenkinsHash(bytes, length) >>> 0;
  if (type === StringHashType.linux) return dcacheHash(bytes, length) >>> 0;
  throw new CephError('EOPNOTSUPP', `names are hashed with hash type ${type}, which this client does not know`);
}

function jenkinsHash(bytes: Uint8Array, length: number): number {
  let a = GOLDEN_RATIO;
  let b = GOLDEN_RATIO;
  let c = 0;
  for (let at = 0; ; at += 12) {
    a = (a + wordAt(bytes, at, length)) | 0;
    b = (b + wordAt(bytes, at + 4, length)) | 0;
    const third = wordAt(bytes, at + 8, length);
    // The last block is short, and its third word gives up the low byte to the length.
    if (length - at < 12) return mix(a, b, (c + length + (third << 8)) | 0);
    c = mix(a, b, (c + third) | 0);
    a = mixed[0]!;
    b = mixed[1]!;
  }
}

/** A little-endian word, reading zeros from `end` on. */
function wordAt(bytes: Uint8Array, start: number, end: number): number {
  let word = 0;
  for (let at = Math.min(start + 4, end) - 1; at >= start; at--) word = (word << 8) | bytes[at]!;
  return word;
}

function dcacheHash(bytes: Uint8Array, length: number): number {
  let hash = 0;
  for (let at = 0; at < length; at++) hash = Math.imul(hash + (bytes[at]! << 4) + (bytes[at]! >> 4), 11);
  return hash;
}
