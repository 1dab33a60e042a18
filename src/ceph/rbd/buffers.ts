/** Pages that are never written cost no memory. */
const ZEROS = Buffer.alloc(4 << 20);

/** Appends `length` zeros, as views of one shared buffer. */
export function appendZeros(pieces: Buffer[], length: number): Buffer[] {
  for (let left = length; left > 0; left -= ZEROS.length) pieces.push(ZEROS.subarray(0, Math.min(left, ZEROS.length)));
  return pieces;
}

/** For up to 4 MiB. */
export function isZero(bytes: Buffer): boolean {
  return bytes.buffer === ZEROS.buffer || bytes.equals(ZEROS.subarray(0, bytes.length));
}

/** Deals out a list of buffers from the front, without copying. */
export class PieceReader {
  #index = 0;
  #offset = 0;

  constructor(private readonly pieces: readonly Buffer[]) {}

  take(length: number): Buffer[] {
    const taken: Buffer[] = [];
    for (let left = length; left > 0;) {
      const piece = this.pieces[this.#index]!;
      const part = piece.subarray(this.#offset, this.#offset + left);
      taken.push(part);
      left -= part.length;
      this.#offset += part.length;
      if (this.#offset === piece.length) {
        this.#index++;
        this.#offset = 0;
      }
    }
    return taken;
  }
}
