/** Two mounts of one directory, on which real programs judge coherence. docs/testing.md describes the variables. */
import assert from 'node:assert/strict';
import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { after, afterEach, before, beforeEach } from 'node:test';
import { complaints, Program, Scratch, type Mounted } from './cephfs.js';
import { uniqueName, type Cluster } from './cluster.js';
import { loadProcessors } from './cpu-load.js';
import { run, stop } from './process.js';

const long = process.env.CEPHLET_TEST_FORM === 'long';
const inGuest = Boolean(process.env.CEPHLET_TEST_GUEST);

/** The kernel's own client then takes the place of ours, which shows that a test asks for nothing that CephFS lacks. */
const onKernelClient = process.env.CEPHLET_TEST_CLIENT === 'kernel';

/** Options for a test of mappings across mounts. In `ceph_filemap_fault`, the kernel's client caches without the capability. */
export const acrossMappings = {
  skip: onKernelClient && "the kernel's client keeps mapped pages that another client has changed",
};

/** How long a race goes on in `npm test`, or in `npm run test:kernels`. */
export const seconds = (shortForm: number, longForm: number) => (long ? longForm : shortForm);

/** The same for an amount of work. In a guest, the short form's takes long enough. */
export const amount = (shortForm: number, longForm: number) => (long && !inGuest ? longForm : shortForm);

/** Counts from 0 for `seconds`, and gives `least` numbers however slow the machine is. */
const TURNS = `
  def turns(seconds, least):
    n, end = 0, time.monotonic() + seconds
    while n < least or time.monotonic() < end:
      yield n
      n += 1`;

/** One test's directory. */
export interface Place {
  /** Its path through each mount. */
  paths: [string, string];
  /** A directory that is not in CephFS. */
  local: string;
  /** A program in the directory, through mount 0 or 1. It has `turns`, and ends with the test. */
  program(mount: number): Program;
  /** Has ceph-fuse, which has never seen the directory, copy it out of Ceph. Returns the path of the copy. */
  copyOut(): Promise<string>;
}

/** Call it in a `describe`. In the long form, the processors are overloaded during each test. */
export function twoMounts(cluster: Cluster) {
  let scratch: Scratch;
  let mounts: Mounted[];
  let theirs: Mounted;
  let ours: string[];
  const cleanups: (() => unknown)[] = [];

  before(async () => {
    scratch = await Scratch.create(cluster);
    const serve = onKernelClient ? [] : [scratch.mount(), scratch.mount()];
    [theirs, ...mounts] = await Promise.all([scratch.cephFuse(), ...serve]);
    ours = onKernelClient
      ? [await scratch.kernelClient(), await scratch.kernelClient()]
      : mounts.map(({ directory }) => directory);
  });
  beforeEach(() => void (long && cleanups.push(loadProcessors(inGuest ? 1 : 4))));
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });
  after(async () => {
    await scratch.remove();
    assert.deepEqual(mounts.flatMap(complaints), []);
  });

  return async function newPlace(): Promise<Place> {
    const name = uniqueName('place');
    const paths: Place['paths'] = [join(ours[0], name), join(ours[1], name)];
    const local = join(scratch.directory, name);
    for (const path of [paths[0], local]) await mkdir(path);
    cleanups.push(() => rm(local, { recursive: true }));
    return {
      paths,
      local,
      program(mount) {
        const program = new Program(paths[mount]);
        void program.run(TURNS);
        cleanups.push(() => stop(program.child, 'SIGKILL'));
        return program;
      },
      async copyOut() {
        await run(['cp', '-r', join(theirs.directory, name), join(local, 'copy')], { timeoutMs: 600_000 });
        return join(local, 'copy');
      },
    };
  };
}
