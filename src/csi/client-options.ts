import type { WireMode } from '../ceph/rados/index.js';
import { optionName } from '../ceph/support/redact.js';
import { invalid } from './errors.js';

/**
 * ceph-csi hands these to krbd, rbd-nbd, the kernel's CephFS or ceph-fuse. Each of them only tunes that program, or
 * asks for what cephlet does anyway. Any other option might be a safeguard, so it is refused.
 */
const WITHOUT_EFFECT = new Set(
  [
    // Kernel clients.
    'queue_depth alloc_size rxbounce noudev udev share noshare crc tcp_nodelay mount_timeout osdkeepalive osd_idle_ttl',
    'read_from_replica crush_location force rasize rsize wsize readdir_max_entries readdir_max_bytes caps_max',
    'recover_session norbytes nowsync wsync nocrc notcp_nodelay compression_hint lock_timeout rbytes dirstat nodirstat',
    'dcache nodcache asyncreaddir noasyncreaddir copyfrom nocopyfrom fsc nofsc write_congestion_kb',
    'caps_wanted_delay_min caps_wanted_delay_max discard _netdev',
    // It keeps krbd from reading by an object map that another client has changed. We use one only under the lock.
    'lock_on_read',
    // Userspace clients.
    'try-netlink reattach-timeout io-timeout timeout nbds_max max_part debug debug-rbd nonempty allow_other',
    'big_writes max_write max_readahead',
  ].flatMap((line) => line.split(' ')),
);

const MOUNT_FLAGS = new Set(['ro', 'nosuid', 'nodev', 'noexec', 'noatime', 'nodiratime', 'relatime', 'syncfs']);

/** `legacy` is messenger v1, which protects no more than crc mode does. */
const WIRE_MODES = new Map<string, WireMode[]>([
  ['secure', ['secure']],
  ['crc', ['crc']],
  ['prefer-secure', ['secure', 'crc']],
  ['prefer-crc', ['crc', 'secure']],
  ['legacy', ['crc', 'secure']],
]);

export interface ClientOptions {
  modes: WireMode[] | undefined;
  mountFlags: string[];
}

export function parseClientOptions(field: string, options: string[], kind: 'device' | 'mount'): ClientOptions {
  const result: ClientOptions = { modes: undefined, mountFlags: [] };
  for (const option of options) {
    const [name = '', value = ''] = option.split('=');
    if (name === 'ms_mode' && WIRE_MODES.has(value)) result.modes = WIRE_MODES.get(value);
    else if (kind === 'mount' && MOUNT_FLAGS.has(option)) result.mountFlags.push(option);
    else if (name === 'ms_mode')
      throw invalid(`${field}:`, `ms_mode must be one of ${[...WIRE_MODES.keys()].join(', ')}`);
    else if (!WITHOUT_EFFECT.has(name)) throw invalid(`${field}:`, `${optionName(option)} is not supported`);
  }
  return result;
}

/** A PersistentVolume's mountOptions may have options for the kernel's CephFS client among those for any mount. */
export function splitMountFlags(flags: string[]): ClientOptions {
  const isForClient = (option: string): boolean =>
    option.startsWith('ms_mode=') || WITHOUT_EFFECT.has(option.split('=')[0]!);
  // An SELinux context has commas, inside quotes.
  const options = flags.flatMap((flag) => (flag.includes('"') ? [flag] : flag.split(',')));
  const { modes } = parseClientOptions('volume_capability.mount_flags', options.filter(isForClient), 'mount');
  return { modes, mountFlags: options.filter((option) => !isForClient(option)) };
}
