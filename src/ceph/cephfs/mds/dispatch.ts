/** What each message from an MDS leads to. */
import type { IncomingMessage } from '../../messenger/message.js';
import type { Client } from '../client.js';
import { decodeCaps } from '../wire/caps.js';
import { MessageType } from '../wire/constants.js';
import { decodeForward } from '../wire/reply.js';
import { decodeLeaseRevocation, decodeQuotaMessage, decodeReclaimReply } from '../wire/session.js';
import { decodeSnapMessage } from '../wire/snap.js';
import { toError } from '../../support/errors.js';
import type { MdsSession } from './session.js';

interface Handler {
  /** Whether the MDS counts it among the messages that it pushed. */
  pushed: boolean;
  handle(client: Client, session: MdsSession, message: IncomingMessage): void;
}

const HANDLERS: Record<number, Handler> = {
  [MessageType.session]: {
    pushed: false,
    handle: (client, session, message) => client.mds.handleSessionMessage(session, message),
  },
  [MessageType.reply]: {
    pushed: false,
    handle: (client, session, { tid, front }) => client.requests.handleReply(session, tid, front),
  },
  [MessageType.forward]: {
    pushed: false,
    handle: (client, session, { tid, front }) => client.requests.handleForward(session, tid, decodeForward(front)),
  },
  [MessageType.reclaimReply]: {
    pushed: false,
    handle: (_, session, { front }) => session.onReclaimReply?.(decodeReclaimReply(front)),
  },
  [MessageType.caps]: {
    pushed: true,
    handle: (client, session, { front, middle, version, tid }) =>
      client.caps.handle(session, decodeCaps(front, middle, version), tid),
  },
  [MessageType.snap]: {
    pushed: true,
    handle: (client, _, { front }) => client.realms.handle(decodeSnapMessage(front)),
  },
  [MessageType.quota]: {
    pushed: true,
    handle(client, _, { front }) {
      const { inode: number, quota, recursive } = decodeQuotaMessage(front);
      const inode = client.inodes.find(number);
      if (inode) Object.assign(inode, { quota, recursive });
    },
  },
  [MessageType.lease]: {
    pushed: true,
    handle(client, session, { front }) {
      const { directory, name, answer } = decodeLeaseRevocation(front);
      client.inodes.find(directory)?.directory?.dropLease(name);
      session.connection.send({ type: MessageType.lease, version: 1, front: answer });
    },
  },
};

export function dispatch(client: Client, session: MdsSession, message: IncomingMessage): void {
  const handler = HANDLERS[message.type];
  if (!handler) return;
  if (handler.pushed) session.pushes++;
  try {
    handler.handle(client, session, message);
  } catch (thrown) {
    // The message may have taken a capability away, so nothing that this session vouches for can be trusted.
    const error = toError(thrown);
    client.log.error({ err: error, type: message.type }, `cannot act on a message from ${session.toString()}`);
    return client.evicted(error);
  }
  if (handler.pushed && session.state === 'closing') session.requestClose();
}
