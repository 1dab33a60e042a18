import { lookup } from 'node:dns/promises';
import { isIP, isIPv6 } from 'node:net';
import { canonicalHost, type EntityAddress } from '../encoding/address.js';
import { V2_PORT } from '../messenger/handshake.js';
import { CephError } from '../support/errors.js';
import { holdsKey } from '../support/redact.js';

/** A monitor's address as configured. Its host may still be a name; protocol `any` means that the port will tell. */
export type MonitorSeed = EntityAddress;

export { V2_PORT };
export const V1_PORT = 6789;

/** A bracketed vector such as `[v2:a:3300,v1:a:6789]`, or one address. */
const ENTRY = /\[(?:[^[\]]|\[[^[\]]*\])*\](?![:/])|[^\s,;]+/g;
const ADDRESS =
  /^(?:(?<protocol>v1|v2|any):)?(?:\[(?<ipv6>[^\]]+)\]|(?<host>[\w.-]+))(?::(?<port>\d+))?(?:\/(?<nonce>\d+))?$/;

/** Parses `mon_host` entries. */
export function parseMonitors(entries: readonly string[]): MonitorSeed[] {
  const seeds = entries.flatMap((entry) => entry.match(ENTRY) ?? []).flatMap(parseEntry);
  if (seeds.length === 0) throw new CephError('EINVAL', 'no monitor address is given');
  return seeds;
}

function parseEntry(entry: string): MonitorSeed[] {
  const isVector = /^\[.*\]$/s.test(entry) && !isIPv6(entry.slice(1, -1));
  const members = isVector ? entry.slice(1, -1).split(',') : [entry];
  return members.flatMap((member) => parseAddress(member.trim()));
}

/** An address with neither protocol nor port stands for both standard ports. */
function parseAddress(text: string): MonitorSeed[] {
  const bracketed = text.replace(/^((?:v1|v2|any):)?(.*)$/, (whole, prefix: string | undefined, rest: string) =>
    isIPv6(rest) ? `${prefix ?? ''}[${rest}]` : whole,
  );
  const parts = ADDRESS.exec(bracketed)?.groups;
  const invalid = (problem: string): CephError => new CephError('EINVAL', `monitor address "${text}" ${problem}`);
  // A key without its padding would pass for a name, and go to the DNS server.
  if (!parts || holdsKey(text)) throw invalid('is not of the form [v2:]HOST[:PORT][/NONCE]');
  if (parts.ipv6 !== undefined && !isIPv6(parts.ipv6)) throw invalid('has no IPv6 address in its brackets');
  const host = (parts.ipv6 ?? parts.host)!;
  if (/^[\d.]+$/.test(host) && !isIP(host)) throw invalid('has a malformed IPv4 address');
  const port = Number(parts.port ?? 0);
  if (port > 65535) throw invalid('has a port above 65535');
  const nonce = Number(parts.nonce ?? 0);
  if (nonce >= 2 ** 32) throw invalid('has a nonce above 32 bits');
  const protocol = (parts.protocol ?? 'any') as MonitorSeed['protocol'];
  if (port > 0) return [{ protocol: protocol === 'any' && port === V1_PORT ? 'v1' : protocol, host, port, nonce }];
  const standard: MonitorSeed[] = [
    { protocol: 'v2', host, port: V2_PORT, nonce },
    { protocol: 'v1', host, port: V1_PORT, nonce },
  ];
  return standard.filter((seed) => protocol === 'any' || protocol === seed.protocol);
}

/** A name may stand for several monitors. */
export async function resolveSeed(seed: MonitorSeed): Promise<EntityAddress[]> {
  const { host } = seed;
  const hosts = isIP(host) ? [host] : (await lookup(host, { all: true })).map(({ address }) => address);
  return hosts.map((ip) => ({ ...seed, host: canonicalHost(ip) }));
}
