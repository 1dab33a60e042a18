/** Whether one daemon can be reached from here, and lets us in. */
import { Unproven } from '../ceph/auth/errors.js';
import type { AuthExchange } from '../ceph/auth/exchange.js';
import { formatEndpoint, type EntityAddress } from '../ceph/encoding/address.js';
import { AuthRejected } from '../ceph/messenger/channel.js';
import type { Peer } from '../ceph/messenger/connection.js';
import type { Messenger } from '../ceph/messenger/messenger.js';
import { UNPROVEN_REMEDY } from '../ceph/mon/hunt.js';
import { hasCode, toError } from '../ceph/support/errors.js';
import { deferred, waitFor } from '../ceph/support/wait.js';
import type { Deadline, Examination } from './examination.js';
import { about, type Finding } from './finding.js';

const REFUSAL_FIX = "The daemon refused a key that a monitor accepts. Check its host's clock, and read its log.";

/** The wire mode that was agreed, or why none was. */
export type Answer = { mode: string; error?: undefined } | { error: Error };

/** Makes one attempt at a handshake, and hangs up. */
export async function knock(
  messenger: Messenger,
  daemon: { peer: Peer; address: EntityAddress; login?: AuthExchange },
  deadline: Deadline,
): Promise<Answer> {
  const { address, ...identity } = daemon;
  const ready = deferred<string>();
  const connection = messenger.connect({
    ...identity,
    addresses: [address],
    lossless: daemon.peer.type === 'mds',
    onMessage: () => {},
    onReady: () => ready.resolve(connection.mode === 'v1' ? 'messenger v1' : `${connection.mode} mode`),
    onAttemptFailed: ready.reject,
  });
  connection.open();
  try {
    return { mode: await waitFor(ready.promise, 'an answer', deadline().signal) };
  } catch (error) {
    return { error: toError(error) };
  } finally {
    connection.close();
  }
}

/** The one that volumes would use: of our own address family, and messenger v2, if there is a choice. */
export function preferredAddress(messenger: Messenger, addresses: readonly EntityAddress[]): EntityAddress | undefined {
  const usable = addresses.filter(({ host }) => host);
  const near = usable.filter((address) => messenger.sharesFamilyWith(address));
  const choice = near.length > 0 ? near : usable;
  return choice.find(({ protocol }) => protocol !== 'v1') ?? choice[0];
}

export async function reachDaemon(
  { client: { messenger }, deadline }: Examination,
  peer: Peer,
  addresses: readonly EntityAddress[],
): Promise<Finding> {
  const address = preferredAddress(messenger, addresses);
  if (!address)
    return about(peer.type, peer.name).failed('the map gives it no address', { fix: 'Restart the daemon.' });
  return judge(peer, address, await knock(messenger, { peer, address }, deadline));
}

export function judge({ type, name }: Peer, address: EntityAddress, answer: Answer): Finding {
  const verdicts = about(type, name, formatEndpoint(address));
  if (!answer.error) return verdicts.ok(`authenticated, ${answer.mode}`);
  return verdicts.failed(answer.error.message, { fix: fixFor(type, answer.error) });
}

/** From 18.2 on, that is what OSDs and MDSs do to a user who has no caps at all for them. */
export function allRefuse(daemons: readonly Finding[]): boolean {
  return daemons.some(({ fix }) => fix === REFUSAL_FIX) && !daemons.some(({ status }) => status === 'ok');
}

/** It names no daemon, so that the report can give it once for hundreds of them. */
function fixFor(type: Peer['type'], error: Error): string {
  if (error instanceof AuthRejected) return REFUSAL_FIX;
  if (error instanceof Unproven) {
    if (type === 'mon') return `${UNPROVEN_REMEDY}.`;
    return "Check that the daemon's auth_service_required is cephx, and that nothing else answers at its address.";
  }
  if (hasCode(error, 'ENXIO')) return 'Correct the name, or give the address.';
  if (hasCode(error, 'EPROTONOSUPPORT')) {
    return 'Check that the address is right and that ms_client_mode suits the cluster. cephlet needs Ceph 16.2 or later.';
  }
  const [state, ports] = type === 'mon' ? ['runs and is in quorum', '3300 and 6789'] : ['runs', '6800-7568'];
  return (
    `Check that the daemon ${state}, and that routes, firewalls and NetworkPolicies let this host reach its TCP port. ` +
    `Ceph's defaults are ${ports}.`
  );
}
