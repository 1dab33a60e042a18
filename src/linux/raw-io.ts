import { CephError } from '../ceph/support/errors.js';
import { callInThread, check } from './system-call.js';

export interface OpenDevice {
  path: string;
  descriptor: number;
  size: number;
}

export async function readExactly({ path, descriptor }: OpenDevice, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  const action = `read ${path} at byte ${offset}`;
  const count = check(await callInThread('pread64', descriptor, bytes, length, offset), action);
  if (count < length) throw new CephError('EIO', `cannot ${action}: only ${count} of ${length} bytes came`);
  return bytes;
}

export async function writeDurably({ path, descriptor }: OpenDevice, offset: number, bytes: Buffer): Promise<void> {
  const action = `write ${path} at byte ${offset}`;
  const count = check(await callInThread('pwrite64', descriptor, bytes, bytes.length, offset), action);
  if (count < bytes.length) throw new CephError('EIO', `cannot ${action}: only ${count} of ${bytes.length} bytes went`);
  check(await callInThread('fsync', descriptor), action);
}
