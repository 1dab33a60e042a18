import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { CephError } from '../support/errors.js';

const KeyType = { aes: 1, aes256k: 2 } as const;
const AES_KEY_LENGTH = 16;
const AES_IV = Buffer.from('cephsageyudagreg');
/** Opens every plaintext, so that a wrong key is noticed. */
const MAGIC = 0xff009cad8826aa55n;

/** A cephx key. The secret is a private field, so it never shows in logs or errors. */
export class Key {
  readonly #secret: Buffer;

  private constructor(secret: Buffer) {
    this.#secret = Buffer.from(secret);
  }

  /** Ceph's CryptoKey. */
  static decode(decoder: Decoder): Key {
    const type = decoder.u16();
    decoder.time();
    const secret = decoder.raw(decoder.u16());
    if (type === KeyType.aes256k) throw new CephError('ENOTSUP', 'keys of type aes256k are not supported');
    if (type !== KeyType.aes || secret.length < AES_KEY_LENGTH) throw new DecodeError('not an AES key');
    return new Key(secret);
  }

  seal(payload: Encoder): Buffer {
    const cipher = createCipheriv('aes-128-cbc', this.#secret.subarray(0, AES_KEY_LENGTH), AES_IV);
    return Buffer.concat([
      cipher.update(new Encoder().u8(1).u64(MAGIC).raw(payload.finish()).finish()),
      cipher.final(),
    ]);
  }

  open(sealed: Buffer): Decoder {
    try {
      const decipher = createDecipheriv('aes-128-cbc', this.#secret.subarray(0, AES_KEY_LENGTH), AES_IV);
      const decoder = new Decoder(Buffer.concat([decipher.update(sealed), decipher.final()]));
      decoder.skip(1);
      if (decoder.bigU64() === MAGIC) return decoder;
    } catch {
      // Bad padding and a short plaintext mean the same as a wrong magic number.
    }
    throw new DecodeError('the daemon encrypted its reply under another key');
  }

  /** What a login sends to show that it has this key. */
  prove(serverChallenge: bigint, clientChallenge: bigint): bigint {
    const sealed = new Encoder().blob(this.seal(new Encoder().u64(serverChallenge).u64(clientChallenge))).finish();
    let proof = 0n;
    for (let offset = 0; offset + 8 <= sealed.length; offset += 8) proof ^= sealed.readBigUInt64LE(offset);
    return proof;
  }

  sign(bytes: Buffer): Buffer {
    return createHmac('sha256', this.#secret).update(bytes).digest();
  }
}

/** Parses a key as keyrings and Secrets hold it. Fails with EINVAL, and never quotes the text. */
export function parseKey(text: string): Key {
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
