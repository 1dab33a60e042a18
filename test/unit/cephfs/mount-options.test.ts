import assert from 'node:assert/strict';
import { it } from 'node:test';
import { chooseMount } from '../../../src/engine/cephfs/mount-options.js';

it('mounts on a block device where that brings syncfs, and keeps our options from the kernel', () => {
  const cases = [
    [['nosuid,syncfs'], false, '6.18.44-generic', 'required'],
    [['nosuid'], true, '7.0.0', 'if-possible'],
    [['syncfs', 'nosuid,nosyncfs'], true, '7.0.0', 'none'],
    [['nosuid'], false, '6.18.0', 'none'],
    [['nosuid'], true, '6.17.9', 'none'],
  ] as const;
  for (const [given, byDefault, kernel, blockDevice] of cases)
    assert.deepEqual(chooseMount(given, byDefault, kernel), { options: ['nosuid'], blockDevice });
});

it('refuses by name what it cannot honour', () => {
  assert.throws(() => chooseMount(['syncfs'], false, '6.12.1'), /syncfs needs Linux 6.18/);
  assert.throws(() => chooseMount(['nodev,dirsync'], false, '7.0.0'), /dirsync is not supported/);
});
