import fc from 'fast-check';

/** As a length or a count, these are the ones that matter. */
const EXTREMES = [0, 1, 0xffff, 0x7fffffff, 0x80000000, 0xffffffff].map((value) => {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
});

/** A few random overwrites, insertions and removals, and perhaps a cut. Each is a function of the good bytes. */
export function damage(pieces: (Buffer | string)[] = EXTREMES) {
  const piece = fc.oneof(fc.uint8Array({ maxLength: 4 }), fc.constantFrom(...pieces.map((each) => Buffer.from(each))));
  const edit = fc.record({
    place: fc.noBias(fc.nat()),
    piece,
    removed: fc.option(fc.constantFrom(0, 1, 8, Infinity), { freq: 2 }),
  });
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map(
    (edits) => (good: Buffer) =>
      edits.reduce((bytes, { place, piece, removed }) => {
        const at = place % (bytes.length + 1);
        return Buffer.concat([bytes.subarray(0, at), piece, bytes.subarray(at + (removed ?? piece.length))]);
      }, good),
  );
}
