export const DIRECTORY = 'rbd_directory';
export const TRASH = 'rbd_trash';
export const MIRRORING = 'rbd_mirroring';
/** Where clones of format 1 are registered. Those of format 2 are in their parent's header. */
export const OLD_CHILDREN = 'rbd_children';

export const hex16 = (value: number | bigint): string => value.toString(16).padStart(16, '0');

export const idObject = (name: string): string => `rbd_id.${name}`;
export const format1Header = (name: string): string => `${name}.rbd`;

/**
 * An image of format 1 has no id, so we give it one: its data objects' prefix, a slash, and its name. The name leads to
 * the header, and the prefix tells the image from a later one of that name. No id of Ceph's has a slash.
 */
export const format1Id = (objectPrefix: string, name: string): string => `${objectPrefix}/${name}`;
export const isFormat1 = (id: string): boolean => id.includes('/');
export const format1Name = (id: string): string => id.slice(id.indexOf('/') + 1);

export const headerObject = (id: string): string =>
  isFormat1(id) ? format1Header(format1Name(id)) : `rbd_header.${id}`;

export function mapObject(id: string, snapId?: bigint): string {
  return snapId === undefined ? `rbd_object_map.${id}` : `rbd_object_map.${id}.${hex16(snapId)}`;
}
