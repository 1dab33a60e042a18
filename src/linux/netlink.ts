import { closeSync, constants } from 'node:fs';
import { DecodeError } from '../ceph/encoding/decoder.js';
import { tolerate } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { readNow } from './descriptor.js';
import { decodeMessages, encodeRequest, netlinkAttribute, type NetlinkAttributes } from './netlink-message.js';
import { abandonable, call, callInThread, check, O_CLOEXEC, systemError } from './system-call.js';

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const NETLINK_GENERIC = 16;
const SOL_NETLINK = 270;
const NETLINK_EXT_ACK = 11;
const LONGEST_DATAGRAM = 64 * 1024;

const GENL_ID_CTRL = 16;
const CTRL_CMD_GETFAMILY = 3;
const CTRL_ATTR = { familyId: 1, familyName: 2, version: 3 };

/** One family of generic netlink commands, such as "nbd". */
export class NetlinkFamily {
  private constructor(
    readonly name: string,
    private readonly id: number,
    private readonly version: number,
  ) {}

  /** Undefined if the kernel lacks the family, even after trying to load its module. */
  static async find(name: string, options: CallOptions = {}): Promise<NetlinkFamily | undefined> {
    const controller = new NetlinkFamily('nlctrl', GENL_ID_CTRL, 1);
    const query = [netlinkAttribute.string(CTRL_ATTR.familyName, name)];
    const replies = await tolerate(controller.request(CTRL_CMD_GETFAMILY, query, options), 'ENOENT');
    if (!replies) return undefined;
    const id = replies[0]?.u16(CTRL_ATTR.familyId);
    if (id === undefined) throw new DecodeError(`the kernel gave no id for the netlink family ${name}`);
    return new NetlinkFamily(name, id, replies[0]?.u32(CTRL_ATTR.version) ?? 1);
  }

  /** Runs a command and returns its replies. Descriptors that it names must stay open until it is done. */
  async request(
    command: number,
    attributes: readonly Buffer[],
    { signal }: CallOptions = {},
  ): Promise<NetlinkAttributes[]> {
    const subject = `${this.name} netlink command ${command}`;
    const request = encodeRequest(this.id, this.version, command, attributes);
    return abandonable(subject, signal, () => exchange(request, `run ${subject}`));
  }
}

/** The kernel runs a command inside the write, so its replies are there when that returns. */
async function exchange(request: Buffer, action: string): Promise<NetlinkAttributes[]> {
  const socket = check(
    call('socket', AF_NETLINK, SOCK_RAW | O_CLOEXEC | constants.O_NONBLOCK, NETLINK_GENERIC),
    action,
  );
  try {
    check(call('setsockopt', socket, SOL_NETLINK, NETLINK_EXT_ACK, Int32Array.of(1), 4), action);
    check(await callInThread('write', socket, request, request.length), action);
    const replies: NetlinkAttributes[] = [];
    for (;;) {
      const datagram = Buffer.allocUnsafe(LONGEST_DATAGRAM);
      for (const message of decodeMessages(datagram.subarray(0, check(readNow(socket, datagram), action)))) {
        if (message.kind === 'reply') replies.push(message.attributes);
        else if (message.result < 0) throw systemError(message.result, action, message.reason);
        else return replies;
      }
    }
  } finally {
    closeSync(socket);
  }
}
