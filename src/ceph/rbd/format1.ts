/** Images of format 1, whose header is the data of one object. They have no features, parent or object map. */
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { Operation } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import type { Header, SnapshotInfo } from './header.js';
import { Layout } from './layout.js';
import { format1Header, format1Id, format1Name, headerObject } from './object-names.js';
import { encodeInput, type Store } from './store.js';

const BANNER = '<<< Rados Block Device Image >>>\n';
const MIGRATING_BANNER = '<<< Migrating RBD Image      >>>\n';
const SIZE_OFFSET = 80;
/** Room for tens of thousands of snapshots. */
const LONGEST_HEADER = 4 << 20;

/** The format records no times. */
const UNKNOWN_TIME = new Date(0);
const PLAIN = { overlap: undefined, objectMapValid: false };

const terminated = (bytes: Buffer): string => bytes.toString().split('\0', 1)[0]!;

/** Ceph's rbd_obj_header_ondisk, and the snapshots' names after it. */
function decodeHeader(bytes: Buffer, name: string, poolId: number): Header {
  const decoder = new Decoder(bytes);
  const banner = terminated(decoder.raw(40));
  if (banner !== BANNER && banner !== MIGRATING_BANNER) throw new DecodeError("it does not begin as an image's does");
  const objectPrefix = terminated(decoder.raw(24));
  decoder.skip(4 + 8); // signature, version
  const order = decoder.u8();
  decoder.skip(3); // types of encryption and compression, which Ceph never had, and padding
  const size = decoder.u64();
  const sequence = decoder.bigU64();
  const count = decoder.u32();
  decoder.skip(4);
  const namesLength = decoder.u64();
  const records: { id: bigint; size: number }[] = [];
  while (records.length < count) records.push({ id: decoder.bigU64(), size: decoder.u64() });
  const names = decoder.raw(namesLength).toString().split('\0');
  if (!/^[^/]+$/.test(objectPrefix)) throw new DecodeError('it has no usable prefix for data objects');
  if (names.length <= count) throw new DecodeError('a snapshot has no name');
  if (!records.every(({ id }, index) => id < (records[index - 1]?.id ?? sequence + 1n))) {
    throw new DecodeError(`its snapshot ids do not fall from the sequence number, ${sequence}`);
  }

  const snapshots = records.map((record, index): SnapshotInfo => {
    const history = { createdAt: UNKNOWN_TIME, childCount: 0, protected: false };
    return { ...record, ...PLAIN, ...history, kind: 'user', name: names[index]! };
  });
  return {
    ...PLAIN,
    id: format1Id(objectPrefix, name),
    format: 1,
    features: banner === MIGRATING_BANNER ? ['migrating'] : [],
    size,
    layout: new Layout(order),
    objectPrefix,
    dataPoolId: poolId,
    createdAt: UNKNOWN_TIME,
    parent: undefined,
    snapshots: snapshots.toReversed(),
    snapContext: { sequence, snapshots: records.map(({ id }) => id) },
    operationFeatures: 0n,
    inGroup: false,
    notes: {},
  };
}

async function readByName(store: Store, name: string): Promise<{ header: Header; version: number }> {
  const operation = new Operation();
  const bytes = operation.read(0, LONGEST_HEADER);
  const { version } = await store.pool.operate(format1Header(name), operation, { signal: store.signal });
  try {
    return { header: decodeHeader(bytes.value, name, store.pool.id), version };
  } catch (error) {
    if (!(error instanceof CephError)) throw error;
    throw new DecodeError(`the header of image ${store.label(name)} is damaged: ${error.message}`);
  }
}

export async function findFormat1Id(store: Store, name: string): Promise<string | undefined> {
  return (await tolerate(readByName(store, name), 'ENOENT'))?.header.id;
}

/** With the version of the header's object. ENOENT also if the name has passed to another image. */
export async function readFormat1(store: Store, id: string): Promise<{ header: Header; version: number }> {
  const found = await tolerate(readByName(store, format1Name(id)), 'ENOENT');
  if (found?.header.id === id) return found;
  throw new CephError('ENOENT', `image ${store.label(format1Name(id))} has been deleted or renamed`);
}

/** False if the size is not `from`, or the header changed meanwhile. */
export async function setFormat1Size(store: Store, id: string, from: number, to: number): Promise<boolean> {
  const { header, version } = await readFormat1(store, id);
  if (header.size !== from) return false;
  const size = encodeInput((input) => input.u64(to));
  try {
    await store.send(headerObject(id), (change) =>
      change.assertExists().assertVersion(version).write(SIZE_OFFSET, size),
    );
    return true;
  } catch (error) {
    if (hasCode(error, 'ERANGE', 'EOVERFLOW')) return false;
    throw error;
  }
}

export function format1Refusal(label: string, action: string): CephError {
  return new CephError(
    'ENOTSUP',
    `image ${label} has format 1, for which ${action} is not supported; use the rbd tool`,
  );
}

/** For calls that find no image of format 2 under a name, and must not report one of format 1 as absent. */
export async function refuseFormat1(store: Store, name: string, action: string): Promise<void> {
  if (await store.exists(format1Header(name))) throw format1Refusal(store.label(name), action);
}
