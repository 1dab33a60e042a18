import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { seeded, type Program } from '../../harness/cephfs.js';
import { eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { acrossMappings, amount, seconds, twoMounts, type Place } from '../../harness/two-mounts.js';

const cluster = await sharedCluster();
const seed = Number(process.env.CEPHLET_TEST_SEED ?? 1);

const LOCKS = { flock: 'fcntl.flock', fcntl: 'fcntl.lockf' };

/** Neither way asks the file system for anything while the kernel has the pages. */
const CACHED_READS = `
  import socket
  near, far = socket.socketpair()
  def sent(length):
    return far.recv(os.sendfile(near.fileno(), fd, 0, length)) if length else b''
  def mapped(length):
    return mapping[:length]`;

/** Runs `work` while a process on each mount calls stat, and so keeps answers about the file on their way. */
async function withBystanders<T>(place: Place, file: string, work: () => Promise<T>) {
  const done = join(place.local, 'done');
  const bystanders = [place.program(0), place.program(1)];
  await Promise.all(bystanders.map((bystander) => bystander.run(`os.stat('${file}').st_size`)));
  const watching = bystanders.map((bystander) =>
    bystander.run(`while not os.path.exists('${done}'): os.stat('${file}'); time.sleep(0.002)`),
  );
  return work().finally(() => writeFile(done, '').then(() => Promise.all(watching)));
}

describe('two mounts', { timeout: 1_800_000 }, () => {
  const newPlace = twoMounts(cluster);

  for (const [kind, lock] of Object.entries(LOCKS)) {
    it(`lose no record that is appended under ${kind} while others call stat`, async (t) => {
      const place = await newPlace();
      const writers = [place.program(0), place.program(1)];
      for (const writer of writers) await writer.run(`fd = os.open('log', O_RDWR | O_CREAT)`);
      const append = (writer: Program, who: number): Promise<number> =>
        writer.run(`
          for n in turns(${seconds(4, 20)}, 20):
            ${lock}(fd, fcntl.LOCK_EX)
            os.lseek(fd, 0, os.SEEK_END)
            os.write(fd, b'${who} %d\\n' % n)
            ${lock}(fd, fcntl.LOCK_UN)
          os.close(fd)
          n + 1`);
      const counts = await withBystanders(place, 'log', () => Promise.all(writers.map(append)));
      t.diagnostic(`records by writer: ${counts.join(', ')}`);
      const records = (await readFile(join(await place.copyOut(), 'log'), 'latin1')).split('\n').slice(0, -1);
      const written = counts.flatMap((count, who) => Array.from({ length: count }, (_, n) => `${who} ${n}`));
      const found = new Set(records);
      assert.deepEqual(
        written.filter((record) => !found.has(record)),
        [],
        'records were overwritten',
      );
      assert.equal(records.length, written.length);
    });
  }

  for (const flags of ['O_WRONLY', 'O_WRONLY | os.O_DSYNC', 'O_RDWR']) {
    it(`show a write through ${flags.replace('os.', '')} in a mapping on the same mount, and store it`, async () => {
      const place = await newPlace();
      const program = place.program(0);
      await program.run(`put('file', b'old')\nmapping = mmap.mmap(os.open('file', O_RDONLY), 3, prot=mmap.PROT_READ)`);
      assert.equal(await program.run('mapping[:]'), 'old');
      assert.equal(await program.run(`os.write(os.open('file', ${flags}), b'new')\nmapping[:]`), 'new');
      assert.equal(await readFile(join(await place.copyOut(), 'file'), 'latin1'), 'new');
    });
  }

  for (const [read, way] of Object.entries({ sent: 'sendfile', mapped: 'a mapping' })) {
    it(
      `bring the other's write to ${way} of a descriptor that stays open`,
      read === 'mapped' ? acrossMappings : {},
      async () => {
        const place = await newPlace();
        const [reader, writer] = [place.program(0), place.program(1)];
        await reader.run(CACHED_READS);
        for (let round = 0; round < amount(4, 12); round++) {
          const [file, busy, more] = [`file${round}`, round & 1, round & 2 ? 'and more' : ''];
          await writer.run(`put('${file}', b'old')`);
          await reader.run(`fd = os.open('${file}', O_RDONLY)\nmapping = mmap.mmap(fd, 3, prot=mmap.PROT_READ)`);
          assert.equal(await reader.run(`${read}(3)`), 'old');
          await writer.run(`fd = os.open('${file}', O_WRONLY)`);
          // A busy reader fills its cache again between the writer's open and its write.
          if (busy) assert.equal(await reader.run(`${read}(3)`), 'old');
          await writer.run(`os.write(fd, b'new${more}')\nos.fsync(fd)\nos.close(fd)`);
          await eventually(
            `the new bytes in round ${round}`,
            async () => (await reader.run(`${read}(3)`)) === 'new',
            30_000,
          );
        }
      },
    );
  }

  async function takeTurnsUnderLocks({ mappings }: { mappings: boolean }) {
    const LONGEST = 40_000;
    const place = await newPlace();
    const programs = [place.program(0), place.program(1)];
    await programs[0].run(`put('file', bytes(${LONGEST}))`);
    for (const program of programs) {
      await program.run(CACHED_READS);
      await program.run(`fd = os.open('file', O_RDWR)`);
      if (mappings) await program.run(`mapping = mmap.mmap(fd, ${LONGEST})`);
    }
    const random = seeded(seed);
    const pick = <T>(items: T[]) => items[random(items.length)];
    let model = Buffer.alloc(LONGEST);

    /** Each changes the model, and returns the Python that does the same to the file. */
    const changes: ((start: number, length: number, letter: string) => string)[] = [
      (start, length, letter) => {
        model = Buffer.concat([model], Math.max(model.length, start + length)).fill(letter, start, start + length);
        return `os.pwrite(fd, b'${letter}' * ${length}, ${start})`;
      },
      (start, length) => {
        model = Buffer.concat([model], start + length);
        return `os.ftruncate(fd, ${model.length})`;
      },
    ];
    if (mappings)
      changes.push((start, length, letter) => {
        const [from, to] = [start, start + length].map((offset) => Math.min(offset, model.length));
        model.fill(letter, from, to);
        return `mapping[${from}:${to}] = b'${letter}' * ${to - from}; mapping.flush()`;
      });
    async function takeTurn(turn: number) {
      const [program, lock] = [programs[turn % 2], pick(Object.values(LOCKS))];
      const look = pick([
        `sent(${model.length})`,
        `os.pread(fd, ${LONGEST}, 0)`,
        ...(mappings ? [`mapped(${model.length})`] : []),
      ]);
      // The bytes come first, since asking for the size may refresh them. An old size shows as SIGBUS in a mapping.
      const seen = await program.run(`${lock}(fd, fcntl.LOCK_EX)\n[${look}, os.lseek(fd, 0, os.SEEK_END)]`);
      assert.equal(seen[1], model.length, `the size in turn ${turn}`);
      assert.ok(seen[0] === model.toString('latin1'), `${look} gave old bytes in turn ${turn}`);
      const start = random(LONGEST - 1);
      const change = pick(changes)(start, 1 + random(LONGEST - start - 1), String.fromCharCode(97 + (turn % 26)));
      await program.run(`${change}\n${lock}(fd, fcntl.LOCK_UN)`);
    }
    await withBystanders(place, 'file', async () => {
      for (let turn = 0; turn < amount(40, 200); turn++) await takeTurn(turn);
    });
    assert.ok(model.equals(await readFile(join(await place.copyOut(), 'file'))), 'Ceph holds other bytes');
  }

  const name = `see each other's last change once they have the lock, with seed ${seed}`;
  it(`${name}, through lasting descriptors`, () => takeTurnsUnderLocks({ mappings: false }));
  it(`${name}, through lasting mappings`, acrossMappings, () => takeTurnsUnderLocks({ mappings: true }));
});
