import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { doctorCommand } from '../../../src/cli/doctor.js';
import { projectRoot } from '../../harness/process.js';

const read = (...path: string[]) => readFileSync(join(projectRoot, ...path), 'utf8');
const page = read('docs/troubleshooting.md');

/** Messages that the source puts together, and the parts that it has of them. */
const ASSEMBLED: Record<string, string[]> = {
  'secrets… is required': ["source = 'secrets'", "'is required'"],
  'parameters.pool "…" does not exist': ['refusePool(\'pool\', `"${poolName}" does not exist`'],
  'the cephlet engine is not running': ['the cephlet engine ${reason}', "'is not running'"],
  'attaching: waiting for …': ["'attaching'", '`waiting for ${'],
  'recovering: waiting for …': ["'recovering'", '`waiting for ${'],
  'e2fsck … failed with status …': ["'e2fsck'", 'failed with status ${'],
};

test('each message that the troubleshooting page quotes is still in the source', () => {
  const source = readdirSync(join(projectRoot, 'src'), { recursive: true, encoding: 'utf8' })
    .filter((path) => path.endsWith('.ts') && !path.startsWith('doctor/'))
    .flatMap((path) => read('src', path).split('\n'))
    .filter((line) => !/^\s*(\/\/|\/?\*)/.test(line));
  const messages = page
    .split('\n\n')
    .filter((block) => /^\| Message +\|/.test(block))
    .flatMap((table) => table.trim().split('\n'))
    .flatMap((row) => Array.from(row.split('|')[1].matchAll(/`([^`]+)`/g), ([, message]) => message));
  assert.ok(messages.length > 50, 'the tables were not found');
  const onOneLine = (parts: string[]) => source.some((line) => parts.every((part) => line.includes(part)));
  const occurs = (message: string) =>
    ASSEMBLED[message]?.every((part) => onOneLine([part])) ?? onOneLine(message.split('…'));
  assert.deepEqual(
    messages.filter((message) => !occurs(message)),
    [],
  );
});

test("the page has each of the doctor's flags", () => {
  for (const { long } of doctorCommand().options) assert.match(page, new RegExp(`^\\|[^|]*\`${long}[\` ]`, 'm'));
});
