import { Channel } from '../../linux/index.js';
import type { Link } from './rpc.js';

/** A link between the engine's own processes, which carries descriptors. It takes over the socket. */
export function descriptorLink(socket: number): Link {
  let channel: Channel | undefined;
  return {
    listen: (onMessage, onClose) => void (channel = new Channel(socket, { onMessage, onClose })),
    send: (message, descriptors) => channel?.send(message, descriptors),
    close: () => channel?.destroy(),
  };
}
