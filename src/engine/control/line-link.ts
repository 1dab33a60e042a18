import type { Socket } from 'node:net';
import { CephError } from '../../ceph/support/errors.js';
import type { Link } from './rpc.js';

const LONGEST_LINE = 16 * 2 ** 20;

/** One JSON value a line, over a stream socket. It cannot carry descriptors. */
export function lineLink(socket: Socket): Link {
  return {
    send: (message) => void socket.write(`${JSON.stringify(message)}\n`),
    close: () => void socket.destroy(),
    listen(onMessage, onClose) {
      let partial = '';
      socket.setEncoding('utf8');
      socket.on('error', onClose).on('close', () => onClose());
      socket.on('data', (chunk: string) => {
        const lines = chunk.split('\n');
        lines[0] = partial + lines[0];
        partial = lines.pop() ?? '';
        for (const line of lines) {
          if (socket.destroyed) return;
          onMessage(parseJson(line), []);
        }
        if (partial.length > LONGEST_LINE) onClose(new CephError('EMSGSIZE', 'a message is longer than 16 MiB'));
      });
    },
  };
}

/** Undefined for bad JSON. The parser's own error is dropped because it quotes the text, which may hold a key. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
