import assert from 'node:assert/strict';
import { test } from 'node:test';
import { about, commandLine } from '../../../src/doctor/finding.js';
import { checkFuseVersion } from '../../../src/doctor/node.js';
import { formatReport } from '../../../src/doctor/report.js';
import { run } from '../../harness/process.js';

test('600 OSDs make a short report that names the hosts at fault, and gives their fix once', () => {
  const findings = Array.from({ length: 600 }, (_, id) => {
    const host = Math.floor(id / 20);
    const verdicts = about('osd', `osd.${id}`, `10.0.0.${host}:${6800 + (id % 20)}`);
    return host === 3 || host === 7 ? verdicts.failed('silent', { fix: 'Open it.' }) : verdicts.ok('authenticated');
  });
  const lines = formatReport(findings).split('\n');
  assert.equal(lines[0], 'ok    osd     560 daemons on 28 hosts authenticated');
  assert.equal(lines[1], 'FAIL  osd     osd.60 at 10.0.0.3:6800: silent');
  assert.deepEqual(
    lines.slice(11).map((line) => line.trim()),
    [
      'and 30 more, which --json lists. By host: 10.0.0.3 (20), 10.0.0.7 (20)',
      'Fix: Open it.',
      '',
      '560 ok, 40 failed, 0 with a warning, 0 skipped',
    ],
  );
});

test('a shell reads a printed command back as the words that it was made of', async () => {
  const words = ['allow r, allow rw', "it's", '$HOME', '*', ''];
  assert.equal(await run(['sh', '-c', commandLine('printf', '%s|', ...words)]), `${words.join('|')}|`);
});

test("FUSE is judged by the kernel's version, compared as numbers", () => {
  assert.equal(checkFuseVersion('6.12.0-1-amd64').status, 'ok');
  assert.equal(checkFuseVersion('6.9-rc1').status, 'ok');
  assert.match(checkFuseVersion('6.8.0-45-generic').detail, /lacks it/);
  assert.match(checkFuseVersion('5.4.0').detail, /older than 5.11/);
});
