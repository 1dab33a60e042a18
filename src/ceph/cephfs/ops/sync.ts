import type { Inode } from '../cache/inode.js';
import type { Client } from '../client.js';
import { Cap } from '../wire/constants.js';

/** Throws, once, a loss that happened while no file was open to hear of it. */
export function takeFailure(client: Client, inode: Inode): void {
  const failure = inode.unreportedFailure;
  if (!failure) return;
  inode.unreportedFailure = undefined;
  client.assessRisk(inode);
  throw failure;
}

export async function syncInode(client: Client, inode: Inode, dataOnly: boolean): Promise<void> {
  const onlyTimes =
    inode.size === inode.reportedSize && !inode.flushes && !(inode.dirty & Cap.Fx) && !inode.pendingSnapshot;
  try {
    // Side by side: a size that is durable before its data shows zeros after a crash, as an unsynced write may.
    await Promise.all([
      inode.file?.cache.writeBack(),
      dataOnly && onlyTimes ? undefined : client.reporter.save(inode),
      client.requests.journaled(inode),
    ]);
  } finally {
    takeFailure(client, inode);
  }
}

/** Makes everything durable, and returns the inodes that have lost changes without anybody having been told. */
export async function syncAll(client: Client): Promise<Inode[]> {
  const inodes = Array.from(client.inodes.all());
  const unwritten = inodes.flatMap(({ file }) => (file?.cache.hasUnwritten ? [file.cache.writeBack()] : []));
  await Promise.all(unwritten);
  // Each failure that loses something is recorded on its inode.
  await Promise.allSettled([client.reporter.saveAll(), client.requests.journaled()]);
  return inodes.filter((inode) => inode.unreportedFailure);
}
