import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { CephError } from '../support/errors.js';
import { decryptAes256k, encryptAes256k } from './aes256k.js';
import { Unproven } from './errors.js';

/** What a message is for. An aes256k key derives separate keys for each; an aes key takes no notice. */
export const Usage = {
  monitorConnectionSecret: 0x03,
  sessionKey: 0x04,
  ticketBlob: 0x05,
  authorizer: 0x10,
  authorizerChallenge: 0x11,
  authorizerReply: 0x12,
} as const;

const KeyType = { aes: 1, aes256k: 2 } as const;
const SECRET_LENGTHS: Readonly<Record<number, number>> = { [KeyType.aes]: 16, [KeyType.aes256k]: 32 };
const AES_IV = Buffer.from('cephsageyudagreg');
/** Opens every plaintext, so that a wrong key is noticed. */
const MAGIC = 0xff009cad8826aa55n;

/** The XOR of the whole 64-bit words. */
function fold(bytes: Buffer): bigint {
  let folded = 0n;
  for (let offset = 0; offset + 8 <= bytes.length; offset += 8) folded ^= bytes.readBigUInt64LE(offset);
  return folded;
}

/**
 * A cephx key. One client may hold keys of both types, so the cipher goes with the key. The secret is a private field,
 * and never shows in logs or errors.
 */
export class Key {
  readonly #isAes: boolean;
  readonly #secret: Buffer;

  private constructor(type: number, secret: Buffer) {
    this.#isAes = type === KeyType.aes;
    this.#secret = Buffer.from(secret);
  }

  typeName(): keyof typeof KeyType {
    return this.#isAes ? 'aes' : 'aes256k';
  }

  /** Ceph's CryptoKey. */
  static decode(decoder: Decoder): Key {
    const type = decoder.u16();
    decoder.time();
    const secret = decoder.raw(decoder.u16());
    if (secret.length < (SECRET_LENGTHS[type] ?? Infinity)) {
      throw new DecodeError(`a key of type ${type} and ${secret.length} bytes is neither aes nor aes256k`);
    }
    return new Key(type, secret);
  }

  seal(usage: number, payload: Encoder): Buffer {
    const plaintext = new Encoder().u8(1).u64(MAGIC).raw(payload.finish()).finish();
    return this.#isAes ? this.#aes(createCipheriv, plaintext) : encryptAes256k(this.#secret, usage, plaintext);
  }

  open(usage: number, sealed: Buffer): Decoder {
    try {
      const plaintext = this.#isAes ? this.#aes(createDecipheriv, sealed) : decryptAes256k(this.#secret, usage, sealed);
      const decoder = new Decoder(plaintext);
      decoder.skip(1);
      if (decoder.bigU64() === MAGIC) return decoder;
    } catch {
      // Bad padding, a bad tag and a short plaintext mean the same as a wrong magic number.
    }
    throw new Unproven('it encrypted its reply under another key');
  }

  /** What a login sends to show that it has this key. */
  prove(serverChallenge: bigint, clientChallenge: bigint): bigint {
    const challenges = new Encoder().u64(serverChallenge).u64(clientChallenge);
    return fold(this.#isAes ? new Encoder().blob(this.seal(0, challenges)).finish() : this.sign(challenges.finish()));
  }

  sign(bytes: Buffer): Buffer {
    return createHmac('sha256', this.#secret).update(bytes).digest();
  }

  /** Messenger v1's signature, over the 32 bytes that sum a message up. */
  signMessage(summary: Buffer): bigint {
    return fold(this.#isAes ? this.#aes(createCipheriv, summary).subarray(0, summary.length) : this.sign(summary));
  }

  #aes(create: typeof createCipheriv | typeof createDecipheriv, input: Buffer): Buffer {
    const cipher = create('aes-128-cbc', this.#secret.subarray(0, 16), AES_IV);
    return Buffer.concat([cipher.update(input), cipher.final()]);
  }
}

/** Given as the key, it chooses a cluster without cephx. A Secret has no other way to say so. */
export const NO_CEPHX = 'none';

/**
 * Parses a key as keyrings and Secrets hold it, and gives undefined for NO_CEPHX. Fails with EINVAL, and never quotes
 * the text.
 */
export function parseKey(text: string): Key | undefined {
  if (text.trim() === NO_CEPHX) return undefined;
  const key = decodeBase64Key(text);
  if (key) return key;
  if (text.trim() === '') throw new CephError('EINVAL', 'the key is empty');
  if (decodeBase64Key(Buffer.from(text, 'base64').toString('latin1'))) {
    throw new CephError('EINVAL', 'the key was base64-encoded twice; give it as `ceph auth get-key` prints it');
  }
  throw new CephError('EINVAL', 'the key is not a cephx key; give it as `ceph auth get-key` prints it');
}

function decodeBase64Key(text: string): Key | undefined {
  const trimmed = text.trim();
  if (!/^[A-Za-z0-9+/]+={0,2}$/.test(trimmed)) return undefined;
  const decoder = new Decoder(Buffer.from(trimmed, 'base64'));
  try {
    const key = Key.decode(decoder);
    return decoder.remaining === 0 ? key : undefined;
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}
