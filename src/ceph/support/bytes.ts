/** A copy that keeps no other memory alive. `Buffer.from` would pin a slab of Node's pool: 64 KiB in Node 26. */
export function copyToKeep(bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
