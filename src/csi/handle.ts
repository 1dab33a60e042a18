/** What a volume or snapshot ID says, in ceph-csi's format. Nothing in it tells the two kinds apart. */
export interface Handle {
  clusterId: string;
  /** The ID of the RBD pool or of the file system. */
  location: number;
  uuid: string;
}

/** What is left of the 128 bytes that CSI allows an ID. */
export const LONGEST_CLUSTER_ID = 64;

const UUID = '[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}';
const HANDLE = new RegExp(`^0001-([0-9a-f]{4})-(.+)-([0-9a-f]{16})-(${UUID})$`, 's');
const ENDS_IN_UUID = new RegExp(`${UUID}$`);

const hex = (value: number, digits: number): string => value.toString(16).padStart(digits, '0');

export function encodeHandle({ clusterId, location, uuid }: Handle): string {
  return `0001-${hex(Buffer.byteLength(clusterId), 4)}-${clusterId}-${hex(location, 16)}-${uuid}`;
}

/** Undefined for any other text, such as the handle of a static volume. */
export function decodeHandle(text: string): Handle | undefined {
  const [, length = '', clusterId = '', location = '', uuid] = HANDLE.exec(text) ?? [];
  if (!uuid || parseInt(length, 16) !== Buffer.byteLength(clusterId)) return undefined;
  return { clusterId, location: parseInt(location, 16), uuid };
}

/** Images, subvolumes and snapshots are named by a prefix and the UUID of their handle. */
export function uuidOfName(name: string): string | undefined {
  return ENDS_IN_UUID.exec(name)?.[0];
}
