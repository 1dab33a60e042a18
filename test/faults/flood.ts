import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { settled, type Site } from './site.js';
import { UsageLog } from './usage.js';
import type { Workload } from './workload.js';

/** Writes as fast as the node takes it: 64 MiB at a time to a block device, and through the cache to CephFS. */
async function outrun(workload: Workload, seconds: number) {
  const { node, format, isBlock } = workload;
  const file = format === 'raw' ? workload.targetOn() : join(workload.targetOn(), 'flood');
  const job = {
    ...{ name: 'flood', filename: file, rw: 'write', bs: '1M', offset: '32M', size: '400M' },
    // XFS takes writes that extend a file one at a time, which would outrun nothing.
    fallocate: isBlock ? 'native' : 'none',
    ...{ time_based: 1, runtime: seconds, end_fsync: 1, thread: 1, 'output-format': 'json' },
    ...(isBlock && { ioengine: 'libaio', direct: 1, iodepth: 64 }),
  };
  const output = await node.runFor(seconds, ['fio', ...Object.entries(job).map(([key, value]) => `--${key}=${value}`)]);
  if (format !== 'raw') await node.order('run', ['rm', file]);
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0].write.io_bytes as number;
}

/** Floods every volume but the shared one at once, beside its writer, and watches the processes meanwhile. */
export async function flood(site: Site, seconds: number) {
  const usage = new UsageLog();
  const written = site.workloads.filter(({ isShared }) => !isShared).map((workload) => outrun(workload, seconds));
  async function watch() {
    for (const end = Date.now() + seconds * 1000; Date.now() < end; await delay(500)) await usage.sample(site);
  }
  await settled([...written, watch()]);
  await site.progress();
  return { usage, bytes: (await Promise.all(written)).reduce((sum, bytes) => sum + bytes) };
}
