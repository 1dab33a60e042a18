/**
 * What each message from an MDS, and each event of a session, leads to. A message is acted on in full before the next.
 * One that cannot be acted on ends the client's identity, since it may have taken a capability away. The counterpart is
 * `mds_dispatch` in the kernel.
 */
import type { IncomingMessage } from '../messenger/message.js';
import { toError } from '../support/errors.js';
import type { InodeTable } from './cache/inode-table.js';
import type { Capabilities } from './caps/capabilities.js';
import type { Realms } from './caps/realms.js';
import { loseSession, resumeSession, sendReconnect, staleSession, type RecoveryHost } from './caps/recovery.js';
import type { MdsCluster, SessionListener } from './mds/cluster.js';
import type { MdsSession } from './mds/session.js';
import type { Requests } from './requests/requests.js';
import { decodeCaps } from './wire/caps.js';
import { MessageType } from './wire/constants.js';
import { decodeForward } from './wire/reply.js';
import { decodeLeaseRevocation, decodeQuotaMessage, decodeReclaimReply } from './wire/session.js';
import { decodeSnapMessage } from './wire/snap.js';

type DispatchHost = RecoveryHost & {
  readonly mds: Pick<MdsCluster, 'handleSessionMessage'>;
  readonly inodes: Pick<InodeTable, 'find' | 'recall' | 'usage'>;
  readonly caps: Pick<Capabilities, 'handle'>;
  readonly realms: Pick<Realms, 'handle'>;
  readonly requests: Requests;
  evicted(reason: Error): void;
  wakeAll(): void;
};

interface Handler {
  /** Whether the MDS counts it among the messages that it pushed. */
  pushed: boolean;
  handle(client: DispatchHost, session: MdsSession, message: IncomingMessage): void;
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

function dispatch(client: DispatchHost, session: MdsSession, message: IncomingMessage): void {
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

export function listenToSessions(client: DispatchHost): SessionListener {
  return {
    received: (session, message) => dispatch(client, session, message),
    reconnecting(session) {
      client.requests.replay(session);
      sendReconnect(client, session);
    },
    resumed: (session) => resumeSession(client, session),
    wentStale: (session) => staleSession(client, session),
    lost(session, reason) {
      client.requests.sessionLost(session, reason);
      loseSession(client, session, reason);
    },
    dismissed: (session) => client.requests.takeBack(session),
    refused: (rank, refusal) => client.requests.failQueued(rank, refusal),
    recalled: (session, maxCaps) => client.inodes.recall(session, maxCaps),
    ranksChanged: () => client.requests.dispatchQueued(),
    termsChanged: () => client.wakeAll(),
    usage: () => client.inodes.usage(),
  };
}
