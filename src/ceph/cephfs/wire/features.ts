/** The feature bits of mds/cephfs_features.h. */

/** From bit 5 on, as `ceph fs feature ls` names them. The bits below are reserved, and every client sets them. */
const NAMES = [
  'jewel',
  'kraken',
  'luminous',
  'mimic',
  'reply_encoding',
  'reclaim_client',
  'lazy_caps_wanted',
  'multi_reconnect',
  'deleg_ino',
  'metric_collect',
  'alternate_name',
  'notify_session_state',
  'op_getvxattr',
  '32bits_retry_fwd',
  'new_snaprealm_info',
  'has_owner_uidgid',
  'client_mds_auth_caps',
  'charmap',
  'blockdiff',
] as const;
const FIRST_NAMED = 5;

export type Feature = (typeof NAMES)[number];

export const featureMask = (feature: Feature): number => 1 << (FIRST_NAMED + NAMES.indexOf(feature));

/** Every bit below `blockdiff`. */
export const OUR_FEATURES = featureMask('blockdiff') - 1;

/** The features that an MDS's reason for a refusal says are missing, if that is the reason. */
export function missingFeatures(reason: string): string[] | undefined {
  const digits = /^missing required features '0x([0-9a-f]{1,64})'/.exec(reason)?.[1];
  if (digits === undefined) return undefined;
  const bits = Array.from(BigInt(`0x${digits}`).toString(2)).reverse();
  return bits.flatMap((digit, bit) => (digit === '1' ? [NAMES[bit - FIRST_NAMED] ?? `feature ${bit}`] : []));
}
