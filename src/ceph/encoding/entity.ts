import type { Decoder } from './decoder.js';
import type { Encoder } from './encoder.js';

export const EntityType = { mon: 0x01, mds: 0x02, osd: 0x04, client: 0x08, mgr: 0x10, auth: 0x20 } as const;

/** entity_name_t: a daemon's number, or a client's global id. */
export interface EntityName {
  type: number;
  id: number;
}

export function decodeEntityName(decoder: Decoder): EntityName {
  return { type: decoder.u8(), id: decoder.i64() };
}

export function encodeEntityName(encoder: Encoder, name: EntityName): Encoder {
  return encoder.u8(name.type).i64(name.id);
}

export function entityTypeName(type: number): string {
  return Object.entries(EntityType).find(([, value]) => value === type)?.[0] ?? `type${type}`;
}

/** The cephx user that somebody means, who may have typed `client.` before it or white space around it. */
export function parseUser(text: string): string {
  return text.trim().replace(/^client\./, '');
}

/** As Ceph prints it, such as `client.4121`. */
export function formatEntityName(name: EntityName): string {
  return `${entityTypeName(name.type)}.${name.id}`;
}
