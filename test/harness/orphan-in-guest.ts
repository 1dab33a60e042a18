/** Runs in a guest, for test/integration/csi/kernel-nbd.test.ts. Its argument is a file that holds a BlockRequest. */
import assert from 'node:assert/strict';
import { open, readFile } from 'node:fs/promises';
import { basename } from 'node:path';
import { silentLog } from '../../src/ceph/support/log.js';
import { DescriptorStore } from '../../src/engine/store/descriptor-store.js';
import { TestNode } from './engine.js';
import { attempt, eventually, stop } from './process.js';

const request = JSON.parse(await readFile(process.argv[2], 'utf8'));
const node = await TestNode.start();
const options = { stateDirectory: node.directory, name: 'plugin', isOwn: () => true, log: silentLog };
const store = new DescriptorStore({ ...options, absenceLimitMs: 3000 });
const { device } = await node.client.attachBlock(request);
await eventually('the store to have its copy', () => store.has(request.volumeId));

// The first to open the device has the kernel look for partitions.
const opened = await open(device);
const { keeper, workerPid } = node.engine;
process.kill(workerPid, 'SIGSTOP');
const write = attempt(['dd', 'if=/dev/zero', `of=${device}`, 'bs=4k', 'count=1', 'oflag=direct']);
const inFlight = () => readFile(`/sys/block/${basename(device)}/inflight`, 'utf8');
await eventually('the write to be sent', async () => /[1-9]\s*$/.test(await inFlight()));
await stop(keeper, 'SIGKILL');
process.kill(workerPid, 'SIGKILL');
assert.match((await write).stderr, /Input\/output error/);
console.log('the write failed');
store.close();
await opened.close();
await node.remove();
