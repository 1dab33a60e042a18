/**
 * Finding a file system and following its MDS map, through the monitors' `fsmap.user` and `mdsmap.ID` subscriptions.
 * The counterparts are `ceph_mdsc_handle_fsmap` and `ceph_mdsc_handle_mdsmap` in the kernel.
 */
import type { RadosClient } from '../../rados/index.js';
import { CephError } from '../../support/errors.js';
import { deferred, waitFor, type CallOptions } from '../../support/wait.js';
import { MessageType } from '../wire/constants.js';
import { decodeFileSystemList, decodeMdsMap, type FileSystemList, type MdsMap } from '../wire/mds-map.js';

/** The id of the named file system, or of the default one. */
export async function findFileSystem(
  rados: RadosClient,
  name: string | undefined,
  { signal }: CallOptions,
): Promise<number> {
  const listed = deferred<FileSystemList>();
  const stop = rados.monitors.onMessage(MessageType.fileSystemList, ({ front }) =>
    listed.resolve(decodeFileSystemList(front)),
  );
  rados.monitors.subscribe('fsmap.user');
  // A monitor drops a subscription that the caps do not allow, and says nothing.
  const subject = (): string =>
    `the list of file systems, which needs mon caps with "allow r", from ${rados.monitors.describe()}`;
  const { defaultId, idsByName } = await waitFor(listed.promise, subject, signal).finally(stop);
  const visible = Array.from(idsByName.values());
  // A key that is confined to one file system sees only that one, whichever is the default.
  const fallback = visible.includes(defaultId) || visible.length !== 1 ? defaultId : visible[0];
  const id = name === undefined ? fallback : idsByName.get(name);
  if (id !== undefined && visible.includes(id)) return id;
  const missing = name === undefined ? 'there is no default file system' : `there is no file system "${name}"`;
  throw new CephError('ENOENT', `${missing}; this key sees ${Array.from(idsByName.keys()).join(', ') || 'none'}`);
}

/** Calls `listener` with each newer map of a file system. Returns a function that stops the calls. */
export function watchMdsMap(rados: RadosClient, id: number, listener: (map: MdsMap) => void): () => void {
  let epoch = 0;
  const stop = rados.monitors.onMessage(MessageType.mdsMap, ({ front }) => {
    const map = decodeMdsMap(front);
    if (map.epoch <= epoch) return;
    epoch = map.epoch;
    listener(map);
  });
  rados.monitors.subscribe(`mdsmap.${id}`, () => (epoch ? epoch + 1 : 0));
  return stop;
}
