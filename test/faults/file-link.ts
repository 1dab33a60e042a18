import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Link } from '../../src/engine/control/rpc.js';

const POLL_MS = 50;

/** Messages as numbered files, since a node must take orders while its network is cut, and may be a guest. */
export function fileLink(directory: string, side: 'node' | 'harness'): Link {
  const other = side === 'node' ? 'harness' : 'node';
  let [sent, received] = [0, 0];
  let timer: NodeJS.Timeout | undefined;
  return {
    send(message) {
      const path = join(directory, `to-${other}-${sent++}`);
      writeFileSync(`${path}.new`, JSON.stringify(message), { mode: 0o600 });
      renameSync(`${path}.new`, path);
    },
    listen(onMessage) {
      timer = setInterval(() => {
        for (let path; existsSync((path = join(directory, `to-${side}-${received}`))); received++) {
          const message = JSON.parse(readFileSync(path, 'utf8'));
          rmSync(path);
          onMessage(message, []);
        }
      }, POLL_MS);
    },
    close: () => clearInterval(timer),
  };
}
