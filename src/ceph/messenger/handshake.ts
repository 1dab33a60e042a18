import { CephError } from '../support/errors.js';
import type { Channel, HandshakeContext } from './channel.js';
import type { Link } from './link.js';
import { BANNER_V1, handshakeV1 } from './v1/handshake.js';
import { BANNER_V2, handshakeV2 } from './v2/handshake.js';

/** The monitors' standard port for messenger v2. */
export const V2_PORT = 3300;

/** Takes a new link up to an open session. The daemon speaks first, and its banner tells which version it wants. */
export async function handshake(link: Link, context: HandshakeContext): Promise<Channel> {
  const start = await link.nextBytes(BANNER_V2.length);
  if (start.equals(BANNER_V2)) return handshakeV2(link, context);
  if (!start.equals(BANNER_V1.subarray(0, start.length))) {
    throw new CephError('EPROTONOSUPPORT', 'this is not a Ceph daemon');
  }
  if (!context.modes.includes('crc')) {
    throw new CephError('EPROTONOSUPPORT', 'this port speaks messenger v1, which has no secure mode');
  }
  // A monitor's proof on v1 can be a recording, so nobody may talk us down to it.
  const { protocol, port } = context.target;
  if (protocol === 'v2' || (protocol === 'any' && port === V2_PORT)) {
    throw new CephError('EPROTONOSUPPORT', 'this port speaks messenger v1, though its address says v2');
  }
  await link.nextBytes(BANNER_V1.length - start.length);
  return handshakeV1(link, context);
}
