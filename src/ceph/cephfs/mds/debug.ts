import { debuglog } from 'node:util';

/** With NODE_DEBUG=cephlet-mds, prints the conversation with the MDS. Test `enabled` before building a line. */
export const debug = debuglog('cephlet-mds');
