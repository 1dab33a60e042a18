/** Two clients take turns on the same files. After each step, the other must at once see what a model predicts. */
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { seeded, type Program } from './cephfs.js';

interface File {
  data: Buffer;
  mode: number;
  tag: string | undefined;
  /** Whether both clients keep it open, so that they read through caches that the other's change must drop. */
  open: string | undefined;
}

export interface TurnOptions {
  seed: number;
  turns: number;
  /** They exist, and are empty of names that start with `f`. */
  directories: string[];

  /** Called before each turn. */
  disturb?(turn: number): Promise<unknown> | undefined;
}

const md5 = (data: Buffer) => createHash('md5').update(data).digest('hex');
const resized = (data: Buffer, size: number) => Buffer.concat([data], size);

export async function takeTurns(clients: [Program, Program], { seed, turns, directories, disturb }: TurnOptions) {
  const random = seeded(seed);
  const pick = <T>(items: T[]) => items[random(items.length)];
  const paths = directories.flatMap((directory) => [0, 1, 2, 3].map((number) => `${directory}/f${number}`));
  const files = new Map<string, File>();
  let opened = 0;

  const pattern = (length: number) => {
    const text = `${random(1e9)}.`;
    return { bytes: Buffer.alloc(length, text), code: `(b'${text}' * ${length})[:${length}]` };
  };
  const someLength = () => 1 + random(pick([100, 10_000, 200_000]));
  // Some files reach into a second object.
  const someOffset = (file: File) =>
    random(25) === 0 ? 4 * 2 ** 20 - random(50_000) : random(file.data.length + 5000);
  const using = (path: string, file: File, code: string) =>
    file.open ? `fd = ${file.open}\n${code}` : `fd = os.open('${path}', O_RDWR)\n${code}\nos.close(fd)`;

  /** Each changes the model, and returns the paths that it has touched. */
  const steps: Record<string, (actor: Program, other: Program, path: string, file: File) => Promise<string[] | void>> =
    {
      async write(actor, _, path, file) {
        const offset = someOffset(file);
        const { bytes, code } = pattern(someLength());
        await actor.run(using(path, file, `os.pwrite(fd, ${code}, ${offset})`));
        file.data = resized(file.data, Math.max(file.data.length, offset + bytes.length));
        bytes.copy(file.data, offset);
      },
      async overwrite(actor, _, path, file) {
        // With the same size and the same times, only a revocation can tell the other.
        const { bytes, code } = pattern(Math.min(file.data.length, 3000));
        await actor.run(
          using(
            path,
            file,
            `s = os.fstat(fd)\nos.pwrite(fd, ${code}, 0)\nos.utime(fd, ns=(s.st_atime_ns, s.st_mtime_ns))`,
          ),
        );
        bytes.copy(file.data);
      },
      async append(actor, _, path, file) {
        const { bytes, code } = pattern(someLength());
        await actor.run(
          `fd = os.open('${path}', O_WRONLY | O_APPEND)\nos.fstat(fd)\nos.write(fd, ${code})\nos.close(fd)`,
        );
        file.data = Buffer.concat([file.data, bytes]);
      },
      async truncate(actor, _, path, file) {
        const size = random(4) === 0 ? 0 : someOffset(file);
        await actor.run(`os.truncate('${path}', ${size})`);
        file.data = resized(file.data, size);
      },
      async chmod(actor, _, path, file) {
        file.mode = 0o600 | random(0o100);
        await actor.run(`os.chmod('${path}', ${file.mode})`);
      },
      async setxattr(actor, _, path, file) {
        file.tag = `${random(1e6)}`;
        await actor.run(`os.setxattr('${path}', 'user.tag', b'${file.tag}')`);
      },
      async unlink(actor, _, path) {
        await actor.run(`os.unlink('${path}')`);
        files.delete(path);
      },
      async rename(actor, _, path, file) {
        const target = pick(paths);
        if (files.get(target) === file) return [];
        await actor.run(`os.rename('${path}', '${target}')`);
        files.delete(path);
        files.set(target, file);
        return [path, target];
      },
      async link(actor, _, path, file) {
        const target = pick(paths);
        if (files.has(target)) return [];
        await actor.run(`os.link('${path}', '${target}')`);
        files.set(target, file);
        return [path, target];
      },
      async openOrClose(_, __, path, file) {
        const name = file.open ?? `kept${opened++}`;
        for (const client of clients)
          await client.run(file.open ? `os.close(${name})` : `${name} = os.open('${path}', O_RDWR)`);
        file.open = file.open ? undefined : name;
      },
      async lock(actor, other, path) {
        const call = pick([
          (how: string) => `fcntl.flock(held, ${how})`,
          (how: string) => `fcntl.lockf(held, ${how}, 10, 5)`,
        ]);
        const shared = random(2) === 0;
        for (const client of clients) await client.run(`held = os.open('${path}', O_RDWR)`);
        await actor.run(call(`fcntl.LOCK_${shared ? 'SH' : 'EX'} | fcntl.LOCK_NB`));
        assert.equal(await other.outcome(call('fcntl.LOCK_EX | fcntl.LOCK_NB')), 'EAGAIN');
        assert.equal(await other.outcome(call('fcntl.LOCK_SH | fcntl.LOCK_NB')), shared ? 'ok' : 'EAGAIN');
        await actor.run(call('fcntl.LOCK_UN'));
        await other.run(`${call('fcntl.LOCK_EX | fcntl.LOCK_NB')}\n${call('fcntl.LOCK_UN')}`);
        for (const client of clients) await client.run('os.close(held)');
      },
    };

  async function observe(client: Program, path: string) {
    const file = files.get(path);
    const directory = path.slice(0, path.lastIndexOf('/'));
    const checks = [
      async () => {
        const names = paths
          .filter((each) => each.startsWith(`${directory}/f`) && files.has(each))
          .map((each) => each.slice(directory.length + 1));
        assert.deepEqual(
          await client.run(`sorted(name for name in os.listdir('${directory}') if name[0] == 'f')`),
          names,
        );
      },
      async () => {
        if (!file) return assert.equal(await client.outcome(`os.stat('${path}')`), 'ENOENT');
        const links = Array.from(files.values()).filter((each) => each === file).length;
        const seen = await client.run(`s = os.stat('${path}')\n[s.st_size, s.st_mode & 0o777, s.st_nlink]`);
        assert.deepEqual(seen, [file.data.length, file.mode, links]);
      },
      async () => {
        if (!file) return;
        const read = file.open ? `os.pread(${file.open}, ${file.data.length + 100}, 0)` : `get('${path}')`;
        assert.deepEqual(await client.run(`data = ${read}\n[len(data), digest(data)]`), [
          file.data.length,
          md5(file.data),
        ]);
      },
      async () => {
        if (file?.tag) assert.equal(await client.run(`os.getxattr('${path}', 'user.tag')`), file.tag);
      },
    ];
    // In any order, since one check refreshes what the next would have found stale.
    while (checks.length > 0) await checks.splice(random(checks.length), 1)[0]();
  }

  const history: string[] = [];
  for (let turn = 0; turn < turns; turn++) {
    await disturb?.(turn);
    const [actor, other] = random(2) === 0 ? clients : clients.toReversed();
    const path = pick(paths);
    const file = files.get(path);
    const step = file ? pick(['write', ...Object.keys(steps)]) : 'create';
    history.push(`${turn}: client ${clients.indexOf(actor)} ${step} ${path}${file?.open ? ' (open)' : ''}`);
    try {
      let touched = [path];
      if (file) {
        touched = (await steps[step](actor, other, path, file)) ?? touched;
      } else {
        const { bytes, code } = pattern(someLength());
        await actor.run(
          `fd = os.open('${path}', O_WRONLY | O_CREAT | O_EXCL, 0o600)\nos.write(fd, ${code})\nos.close(fd)`,
        );
        files.set(path, { data: bytes, mode: 0o600, tag: undefined, open: undefined });
      }
      for (const client of [other, actor]) {
        history.push(`   client ${clients.indexOf(client)} looks`);
        for (const each of touched) await observe(client, each);
      }
    } catch (cause) {
      throw new Error(
        `seed ${seed} failed after:\n${history
          .filter((line, index) => line[0] !== ' ' || index === history.length - 1)
          .slice(-12)
          .join('\n')}`,
        { cause },
      );
    }
  }
}
