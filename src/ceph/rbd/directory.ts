import { Operation } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { CancelledError } from '../support/wait.js';
import { DIRECTORY, idObject } from './object-names.js';
import { addCall, addChange, type Store } from './store.js';

/*
 * An image's name lives in two places: the pool's directory, for listing, and an id object, through which every client
 * opens it. We write the id object first and last. While an image is being made or removed that object is empty, which
 * makes the image unknown to all clients, and an attribute says which id the name was busy with. So one read tells a
 * retry what there is to clear up, and the attribute decides between two clients that work on the same name.
 */

const UNFINISHED = 'cephlet.unfinished';

/** `abandoned` is a creation that may no longer finish. It never held data, unlike an image that is `removing`. */
export interface Unfinished {
  state: 'creating' | 'abandoned' | 'removing';
  id: string;
}

export type NameState = Unfinished | { state: 'whole'; id: string; version: number };

const LONGEST_NAME = 255;
const marker = ({ state, id }: Unfinished): string => `${state} ${id}`;

/** `/` and `@` would be taken for separators by Ceph's tools. */
export function checkName(field: string, name: string): void {
  if (name === '' || /[/@\0]/.test(name) || Buffer.byteLength(name) > LONGEST_NAME) {
    const rule = `must be 1 to ${LONGEST_NAME} bytes, without "/" or "@"`;
    throw new CephError('EINVAL', `${field}: ${JSON.stringify(name)} ${rule}`);
  }
}

export async function findId(store: Store, name: string): Promise<string | undefined> {
  return (await tolerate(store.call(idObject(name), 'get_id'), 'ENOENT'))?.string();
}

export async function readName(store: Store, name: string): Promise<NameState | undefined> {
  const operation = new Operation();
  const attributes = operation.getXattrs();
  const id = addCall(operation, 'get_id');
  const result = await tolerate(
    store.pool.operate(idObject(name), operation.mayFail(), { signal: store.signal }),
    'ENOENT',
  );
  if (!result) return undefined;
  const text = attributes.value.get(UNFINISHED)?.toString();
  if (text === undefined) return { state: 'whole', id: id().string(), version: result.version };
  const match = /^(creating|abandoned|removing) (\w+)$/.exec(text);
  if (!match) throw new CephError('EBADMSG', `the name ${store.label(name)} is in an unknown state: ${text}`);
  return { state: match[1] as Unfinished['state'], id: match[2]! };
}

/** Returns false if the id object is not as `expected` any more. */
async function changeName(
  store: Store,
  name: string,
  expected: NameState | undefined,
  change: (operation: Operation) => unknown,
): Promise<boolean> {
  try {
    await store.send(idObject(name), (operation) => {
      if (!expected) operation.create({ exclusive: true });
      else if (expected.state === 'whole') operation.assertExists().assertVersion(expected.version);
      else operation.assertExists().compareXattr(UNFINISHED, 'equal', marker(expected));
      change(operation);
    });
    return true;
  } catch (error) {
    if (error instanceof CancelledError || !hasCode(error, 'EEXIST', 'ENOENT', 'ECANCELED', 'ERANGE', 'EOVERFLOW'))
      throw error;
    return false;
  }
}

export function markName(store: Store, name: string, from: NameState | undefined, to: Unfinished): Promise<boolean> {
  return changeName(store, name, from, (operation) => {
    if (from?.state === 'whole') operation.truncate(0);
    operation.setXattr(UNFINISHED, marker(to));
  });
}

export function publishName(store: Store, name: string, from: Unfinished): Promise<boolean> {
  return changeName(store, name, from, (operation) =>
    addChange(operation, 'set_id', (input) => input.string(from.id)).removeXattr(UNFINISHED),
  );
}

export function freeName(store: Store, name: string, from: NameState): Promise<boolean> {
  return changeName(store, name, from, (operation) => operation.remove());
}

const READY = 0;

/** ENOENT if the namespace does not exist. */
export function addNamespaceCheck(operation: Operation): void {
  addCall(operation, 'dir_state_assert', (input) => input.u8(READY));
}

/** EEXIST if the name is listed already. */
export async function addToDirectory(store: Store, name: string, id: string): Promise<void> {
  const { namespace, name: pool } = store.pool;
  try {
    await store.send(DIRECTORY, (operation) => {
      if (namespace !== '') addNamespaceCheck(operation);
      addChange(operation, 'dir_add_image', (input) => input.string(name).string(id));
    });
  } catch (error) {
    if (hasCode(error, 'ENOENT')) throw new CephError('ENOENT', `pool ${pool} has no RBD namespace ${namespace}`);
    throw hasCode(error, 'EEXIST') ? nameTaken(store, name) : error;
  }
}

/** Leaves an entry alone that has the name but another id. */
export async function removeFromDirectory(store: Store, name: string, id: string): Promise<void> {
  const removed = store.change(DIRECTORY, 'dir_remove_image', (input) => input.string(name).string(id));
  await tolerate(removed, 'ENOENT', 'ESTALE');
}

export async function lookUp(
  store: Store,
  method: 'dir_get_id' | 'dir_get_name',
  key: string,
): Promise<string | undefined> {
  const reply = store.call(DIRECTORY, method, (input) => input.string(key));
  return (await tolerate(reply, 'ENOENT'))?.string();
}

export function nameTaken(store: Store, name: string): CephError {
  return new CephError('EEXIST', `image ${store.label(name)} exists already`);
}
