import { Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder } from '../encoding/encoder.js';
import type { Connection, Sender } from '../messenger/connection.js';
import type { OutgoingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import {
  decodeCommandResult,
  encodeCommand,
  type Command,
  type CommandOptions,
  type CommandResult,
} from '../mon/command.js';
import type { MonitorClient } from '../mon/monitor-client.js';
import { PendingCalls } from '../mon/pending-calls.js';
import { watchActiveManager, type ActiveManager } from './manager-map.js';

const MessageType = { command: 0x709, commandReply: 0x70a } as const;

/** Sends commands to whichever mgr is active. It costs nothing until the first one. */
export class ManagerClient {
  #active: { globalId: number; connection: Connection } | undefined;
  #stopListening: (() => void) | undefined;
  readonly #calls = new PendingCalls((message, sender) => this.#send(message, sender));

  constructor(
    private readonly messenger: Messenger,
    private readonly monitors: MonitorClient,
  ) {}

  async command(command: Command, { input = EMPTY, signal }: CommandOptions = {}): Promise<CommandResult> {
    this.#stopListening ??= watchActiveManager(this.monitors, (manager) => this.#follow(manager));
    const front = encodeCommand(new Encoder(), this.monitors.fsid, command);
    const reply = await this.#calls.call(
      () => ({ type: MessageType.command, version: 1, front, data: [input] }),
      () => `the answer to "${command.prefix}" from ${this.#active?.connection.describe() ?? 'a mgr (none is active)'}`,
      signal,
    );
    return decodeCommandResult(command, new Decoder(reply.front), reply.data);
  }

  close(reason: Error): void {
    this.#stopListening?.();
    this.#active?.connection.close();
    this.#calls.close(reason);
  }

  #send(message: OutgoingMessage, sender: Sender): void {
    const connection = this.#active?.connection;
    if (connection?.ready) connection.send(message, sender);
    else connection?.open();
  }

  #follow(manager: ActiveManager | undefined): void {
    if (manager && manager.globalId === this.#active?.globalId) return;
    this.#active?.connection.close();
    this.#active = undefined;
    if (!manager) return;

    const { name, addresses, globalId } = manager;
    const connection = this.messenger.connect({
      peer: { type: 'mgr', name },
      addresses,
      onReady: () => this.#calls.resend(),
      onReset: () => this.#calls.resend(),
      onMessage: (reply) => {
        if (reply.type === MessageType.commandReply) this.#calls.answer(reply.tid, reply);
      },
    });
    this.#active = { globalId, connection };
    this.#calls.resend();
  }
}
