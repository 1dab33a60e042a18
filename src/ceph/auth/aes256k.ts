import { createCipheriv, createDecipheriv, createHmac, randomBytes, timingSafeEqual } from 'node:crypto';

// AES256-CTS-HMAC-SHA384-192 of RFC 8009.

const BLOCK = 16;
const TAG_LENGTH = 24;
const ZERO_IV = Buffer.alloc(BLOCK);
const Label = { encryption: 0xaa, integrity: 0x55 } as const;

/** KDF-HMAC-SHA2. Each use of a key, such as a ticket or an authorizer, has a number and so keys of its own. */
function derive(secret: Buffer, usage: number, label: number, length: number): Buffer {
  const input = Buffer.alloc(14);
  input.writeUInt32BE(1, 0);
  input.writeUInt32BE(usage, 4);
  input[8] = label;
  input.writeUInt32BE(length * 8, 10);
  return createHmac('sha384', secret).update(input).digest().subarray(0, length);
}

function tagOf(secret: Buffer, usage: number, ciphertext: Buffer): Buffer {
  const key = derive(secret, usage, Label.integrity, TAG_LENGTH);
  return createHmac('sha384', key).update(ZERO_IV).update(ciphertext).digest().subarray(0, TAG_LENGTH);
}

function cbc(create: typeof createCipheriv | typeof createDecipheriv, key: Buffer, blocks: Buffer): Buffer {
  return create('aes-256-cbc', key, ZERO_IV).setAutoPadding(false).update(blocks);
}

/** Where the last block, which may be partial, starts. */
const lastBlockOf = (length: number): number => Math.floor((length - 1) / BLOCK) * BLOCK;

export function encryptAes256k(
  secret: Buffer,
  usage: number,
  plaintext: Buffer,
  confounder = randomBytes(BLOCK),
): Buffer {
  const length = BLOCK + plaintext.length;
  const last = lastBlockOf(length);
  const blocks = cbc(
    createCipheriv,
    derive(secret, usage, Label.encryption, 32),
    Buffer.concat([confounder, plaintext], last + BLOCK),
  );
  // Ciphertext stealing (CS3): the last two blocks swap places, and the padding's share is cut off.
  const ciphertext =
    last === 0
      ? blocks
      : Buffer.concat(
          [blocks.subarray(0, last - BLOCK), blocks.subarray(last), blocks.subarray(last - BLOCK, last)],
          length,
        );
  return Buffer.concat([ciphertext, tagOf(secret, usage, ciphertext)]);
}

/** Throws if the bytes were changed, or sealed under another key or usage. */
export function decryptAes256k(secret: Buffer, usage: number, sealed: Buffer): Buffer {
  const ciphertext = sealed.subarray(0, -TAG_LENGTH);
  if (ciphertext.length < BLOCK || !timingSafeEqual(sealed.subarray(-TAG_LENGTH), tagOf(secret, usage, ciphertext))) {
    throw new Error('bad integrity tag');
  }
  const last = lastBlockOf(ciphertext.length);
  if (last === 0) return Buffer.alloc(0);

  const key = derive(secret, usage, Label.encryption, 32);
  const [final, partial] = [ciphertext.subarray(last - BLOCK, last), ciphertext.subarray(last)];
  // The padding was zeros, so decrypting the final block by itself lays the stolen bytes bare.
  const stolen = cbc(createDecipheriv, key, final).subarray(partial.length);
  const blocks = Buffer.concat([ciphertext.subarray(0, last - BLOCK), partial, stolen, final]);
  return cbc(createDecipheriv, key, blocks).subarray(BLOCK, ciphertext.length);
}
