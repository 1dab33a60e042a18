import { readFileSync } from 'node:fs';
import { attempt, run } from './process.js';

/** Removes the mounts under a directory and the loop devices over its files, and says what there was. */
export async function removeLeftovers(directory: string) {
  const { loopdevices = [] } = JSON.parse((await run(['losetup', '--json', '-O', 'NAME,BACK-FILE'])) || '{}');
  const loops: string[] = loopdevices
    .filter((device) => device['back-file']?.startsWith(`${directory}/`))
    .map((device) => device.name);
  const mounts = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[4]?.replaceAll('\\040', ' '))
    .filter((path) => path?.startsWith(`${directory}/`));

  for (const path of mounts.toReversed()) await attempt(['umount', '--no-canonicalize', '--lazy', path]);
  for (const device of loops) await attempt(['losetup', '--detach', device]);
  return [...mounts.map((path) => `the mount ${path}`), ...loops.map((device) => `the loop device ${device}`)];
}
