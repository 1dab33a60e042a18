import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { parseUser } from '../encoding/entity.js';
import { parseWireModes } from '../messenger/messenger.js';
import { CephError, toError, tolerate } from '../support/errors.js';
import { decodeText } from '../support/text.js';
import type { Credentials } from './client.js';
import { parseIni } from './ini.js';

export interface CredentialSources {
  /** The path of ceph.conf. By default `$CEPH_CONF`, then where Ceph's tools look. */
  conf?: string | undefined;
  /** The cephx user. By default `admin`. */
  id?: string | undefined;
  /** The path of a keyring. By default ceph.conf's `key`, `keyfile` or `keyring`, then where Ceph's tools look. */
  keyring?: string | undefined;
  /** The key itself, in place of any file. */
  key?: string | undefined;
}

const DEFAULT_KEYRINGS = ['$cluster.$name.keyring', '$cluster.keyring', 'keyring', 'keyring.bin']
  .map((name) => `/etc/ceph/${name}`)
  .join(',');

/** Reads monitors, user and key from ceph.conf and a keyring, as Ceph's own tools do. */
export async function loadCredentials(sources: CredentialSources = {}): Promise<Credentials> {
  const { conf, id = 'admin', keyring, key } = sources;
  const user = parseUser(id);
  const name = `client.${user}`;
  const chosenConf = conf ?? process.env.CEPH_CONF;
  const confPaths = chosenConf ? [chosenConf] : ['/etc/ceph/ceph.conf', `${homedir()}/.ceph/ceph.conf`, 'ceph.conf'];
  const { path, bytes } = await readFirst('ceph.conf', confPaths);
  const file = parseIni(bytes, path);

  const variables: Record<string, string> = { cluster: 'ceph', type: 'client', id: user, name, home: homedir() };
  const expand = (text: string): string =>
    text.replace(/\$\{?(cluster|type|id|name|home)\b\}?/g, (_, variable: string) => variables[variable]!);
  const setting = (option: string): string | undefined =>
    file.get(name)?.get(option) ?? file.get('client')?.get(option) ?? file.get('global')?.get(option);

  const monitorSections = Array.from(file).filter(([section]) => section.startsWith('mon.'));
  const monitorHost = setting('mon_host');
  const monitors = monitorHost ? [monitorHost] : monitorSections.flatMap(([, values]) => values.get('mon_addr') ?? []);
  if (monitors.length === 0) throw new CephError('EINVAL', `${path} sets no mon_host`);

  const findKey = async (): Promise<string | undefined> => {
    // A list that has cephx too is no such choice: with it, any impostor could ask for none.
    if ((setting('auth_client_required') ?? setting('auth_supported')) === 'none') return undefined;
    if (key !== undefined) return key;
    if (keyring) return keyFromKeyring([keyring], name);
    const keyfile = setting('keyfile');
    if (keyfile) return keyFromFile(expand(keyfile));
    return setting('key') || keyFromKeyring(expand(setting('keyring') ?? DEFAULT_KEYRINGS).split(/\s*,\s*/), name);
  };
  const modes = setting('ms_client_mode');
  return { monitors, user, key: await findKey(), modes: modes ? parseWireModes('ms_client_mode', modes) : undefined };
}

/** Reads a file that holds a key and nothing else. */
export async function keyFromFile(path: string): Promise<string> {
  return decodeText((await readFirst('keyfile', [path])).bytes, path).trim();
}

/** The key of `name`, such as `client.admin`, in the first of the keyrings that exists. */
export async function keyFromKeyring(paths: string[], name: string): Promise<string> {
  const { path, bytes } = await readFirst('keyring', paths);
  const key = parseIni(bytes, path).get(name)?.get('key');
  if (!key) throw new CephError('EINVAL', `${path} has no key for ${name}`);
  return key;
}

async function readFirst(what: string, paths: string[]): Promise<{ path: string; bytes: Buffer }> {
  for (const path of paths) {
    const bytes = await tolerate(readFile(path), 'ENOENT').catch((error: unknown) => {
      throw new CephError('EINVAL', `cannot read the ${what} at ${path}: ${toError(error).message}`);
    });
    if (bytes) return { path, bytes };
  }
  throw new CephError('ENOENT', `found no ${what} at ${paths.join(', ')}`);
}
