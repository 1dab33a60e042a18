import { isIPv4, SocketAddress } from 'node:net';
import { DecodeError, type Decoder } from './decoder.js';
import type { Encoder } from './encoder.js';

const PROTOCOLS = ['none', 'v1', 'v2', 'any', 'cidr'] as const;

/** entity_addr_t. The nonce tells apart processes that share a host and port. */
export interface EntityAddress {
  protocol: (typeof PROTOCOLS)[number];
  /** An IPv4 or IPv6 address without brackets, or '' when there is none. */
  host: string;
  port: number;
  nonce: number;
}

const AF_INET = 2;
const AF_INET6 = 10;
const SOCKADDR_STORAGE_LENGTH = 128;
export const LEGACY_ADDRESS_LENGTH = 8 + SOCKADDR_STORAGE_LENGTH;

/** The first byte tells the three encodings apart. */
const Marker = { legacy: 0, single: 1, vector: 2 } as const;

export function decodeAddress(decoder: Decoder): EntityAddress {
  return decodeAfterMarker(decoder, decoder.u8());
}

/** entity_addrvec_t, which older encodings write as one address. */
export function decodeAddressVector(decoder: Decoder): EntityAddress[] {
  const marker = decoder.u8();
  return marker === Marker.vector ? decoder.list(decodeAddress) : [decodeAfterMarker(decoder, marker)];
}

function decodeAfterMarker(decoder: Decoder, marker: number): EntityAddress {
  if (marker === Marker.legacy) {
    decoder.skip(3);
    const nonce = decoder.u32();
    const sockaddr = decoder.raw(SOCKADDR_STORAGE_LENGTH);
    const endpoint = decodeSockaddr(sockaddr.readUInt16BE(0), sockaddr);
    return { protocol: endpoint.host ? 'v1' : 'none', ...endpoint, nonce };
  }
  if (marker !== Marker.single) throw new DecodeError(`unknown address encoding ${marker}`);
  return decoder.struct('entity_addr_t', 1, () => {
    const type = decoder.u32();
    const protocol = PROTOCOLS[type];
    if (!protocol) throw new DecodeError(`unknown address type ${type}`);
    const nonce = decoder.u32();
    const sockaddr = decoder.blob();
    return { protocol, ...decodeSockaddr(sockaddr.length < 2 ? 0 : sockaddr.readUInt16LE(0), sockaddr), nonce };
  });
}

function decodeSockaddr(family: number, sockaddr: Buffer): { host: string; port: number } {
  if (family === 0) return { host: '', port: 0 };
  if (family === AF_INET && sockaddr.length >= 8) {
    return { host: sockaddr.subarray(4, 8).join('.'), port: sockaddr.readUInt16BE(2) };
  }
  if (family === AF_INET6 && sockaddr.length >= 24) {
    const groups = sockaddr.toString('hex', 8, 24).replace(/.{4}(?!$)/g, '$&:');
    return { host: canonicalHost(groups), port: sockaddr.readUInt16BE(2) };
  }
  throw new DecodeError(`unusable socket address: family ${family}, ${sockaddr.length} bytes`);
}

/** The one spelling of an IP address, so that addresses compare as strings. */
export function canonicalHost(ip: string): string {
  return isIPv4(ip) ? ip : new SocketAddress({ address: ip, family: 'ipv6' }).address;
}

/** The 4 or 16 bytes of an IP address. */
export function hostBytes(ip: string): Buffer {
  if (isIPv4(ip)) return Buffer.from(ip.split('.').map(Number));
  const toHex = (group: string): string =>
    isIPv4(group) ? hostBytes(group).toString('hex') : group && group.padStart(4, '0');
  const [head = '', tail = ''] = ip.split('::').map((half) => half.split(':').map(toHex).join(''));
  return Buffer.from(head.padEnd(32 - tail.length, '0') + tail, 'hex');
}

export function encodeAddress(encoder: Encoder, address: EntityAddress): Encoder {
  // Ceph sizes an address of no family as an IPv6 one.
  const sockaddr = encodeSockaddr(address, isIPv4(address.host) ? 16 : 28);
  return encoder.u8(Marker.single).struct(1, 1, () => {
    encoder.u32(PROTOCOLS.indexOf(address.protocol)).u32(address.nonce).blob(sockaddr);
  });
}

/** The form in messenger v1's greeting, whose address family is big-endian. */
export function encodeLegacyAddress(encoder: Encoder, address: EntityAddress): Encoder {
  const sockaddr = encodeSockaddr(address, SOCKADDR_STORAGE_LENGTH);
  sockaddr.subarray(0, 2).reverse();
  return encoder.u32(Marker.legacy).u32(address.nonce).raw(sockaddr);
}

function encodeSockaddr({ host, port }: EntityAddress, length: number): Buffer {
  const sockaddr = Buffer.alloc(length);
  if (host) {
    sockaddr.writeUInt16LE(isIPv4(host) ? AF_INET : AF_INET6, 0);
    sockaddr.writeUInt16BE(port, 2);
    sockaddr.set(hostBytes(host), isIPv4(host) ? 4 : 8);
  }
  return sockaddr;
}

export function encodeAddressVector(encoder: Encoder, addresses: readonly EntityAddress[]): Encoder {
  return encoder.u8(Marker.vector).list(addresses, encodeAddress);
}

/** `host:port`, with brackets around an IPv6 host. */
export function formatEndpoint({ host, port }: Pick<EntityAddress, 'host' | 'port'>): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** `host:port/nonce`: the form that `ceph osd blocklist` takes. It names one process, whatever the protocol. */
export function formatAddress(address: EntityAddress): string {
  return `${formatEndpoint(address)}/${address.nonce}`;
}

export function sameProcess(a: EntityAddress, b: EntityAddress): boolean {
  return a.host === b.host && a.port === b.port && a.nonce === b.nonce;
}
