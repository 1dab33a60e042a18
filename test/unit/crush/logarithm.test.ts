import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { logarithmTable } from '../../../src/ceph/crush/logarithm.js';

// An entry that is one off changes too few placements for a comparison of placements to find it.
test("all 65,536 logarithms equal Ceph's", () => {
  // The SHA-256 of `crush_ln(u) - 2^48` for each u, in decimal and joined by commas, from Ceph 18.2.4's mapper.c.
  const ceph = '5e18bd5e99a64384cd5e8109dcb47442a44276ba06c32c3c87209fd930b7ca44';
  assert.equal(createHash('sha256').update(logarithmTable().join()).digest('hex'), ceph);
});
