export const DIRECTORY = 'rbd_directory';
export const TRASH = 'rbd_trash';
export const MIRRORING = 'rbd_mirroring';
/** Where clones of format 1 are registered. Those of format 2 are in their parent's header. */
export const OLD_CHILDREN = 'rbd_children';

export const hex16 = (value: number | bigint): string => value.toString(16).padStart(16, '0');

export const idObject = (name: string): string => `rbd_id.${name}`;
export const format1Header = (name: string): string => `${name}.rbd`;
export const headerObject = (id: string): string => `rbd_header.${id}`;

export function mapObject(id: string, snapId?: bigint): string {
  return snapId === undefined ? `rbd_object_map.${id}` : `rbd_object_map.${id}.${hex16(snapId)}`;
}
