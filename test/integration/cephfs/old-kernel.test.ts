/** The part of `npm run test:kernels` that is quick enough for every run: short forms, on the oldest kernel. */
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { countOf, TestGuest } from '../../harness/guest-tests.js';

/** By file: a pattern for the names of its tests. */
const SLICE = { barriers: '^(flock|keeps a mapping)', 'two-mounts': undefined, programs: '^(LMDB|fsx)' };

describe('on Linux 6.1', { timeout: 900_000 }, () => {
  const guest = new TestGuest();
  before(async () => assert.match(await guest.start('6.1-uml'), /^6\.1\./));
  after(() => guest.remove());

  for (const [file, name] of Object.entries(SLICE)) {
    it(`${file}.test.ts passes${name ? ` for ${name}` : ''}`, async (t) => {
      const { status, output } = await guest.runFile(`test/integration/cephfs/${file}.test.ts`, { name });
      assert.equal(status, 0, output);
      assert.ok(countOf('pass', output) > 0, output);
      t.diagnostic(`${countOf('pass', output)} tests passed`);
    });
  }
});
