import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { GuestNetwork } from '../../harness/guest.js';
import { projectRoot } from '../../harness/process.js';

// These need CAP_SYS_RESOURCE, which the machine that runs the tests may withhold.
test('on a kernel of its own, a process becomes an I/O flusher and grows a mounted ext4', async (t) => {
  const network = await GuestNetwork.create();
  t.after(() => network.remove());
  const guest = await network.boot({ modules: ['loop'] });
  const script = `
    import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
    import * as linux from ${JSON.stringify(join(projectRoot, 'dist/linux/index.js'))};
    import { call } from ${JSON.stringify(join(projectRoot, 'dist/linux/system-call.js'))};
    const PR_GET_IO_FLUSHER = 58;
    const flusher = [call('prctl', PR_GET_IO_FLUSHER), linux.setIoFlusher(), call('prctl', PR_GET_IO_FLUSHER)];
    const [file, mountPoint, type] = ['/mnt/image', '/mnt/volume', 'ext4'];
    mkdirSync(mountPoint);
    writeFileSync(file, '');
    truncateSync(file, 32 << 20);
    const device = await linux.attachLoop(file);
    await linux.formatIfBlank(device, type);
    await linux.mount({ source: device, target: mountPoint, type });
    truncateSync(file, 128 << 20);
    await linux.resizeLoop(device);
    await linux.growFileSystem({ device, mountPoint, type });
    const grown = (await linux.volumeStats(mountPoint)).bytes.total > 100 << 20;
    console.log(JSON.stringify({ flusher, grown, needsGrowing: await linux.needsGrowing({ device, mountPoint, type }) }));`;
  const output = await guest.run([process.execPath, '--input-type=module', '-e', script]);
  assert.deepEqual(JSON.parse(output), { flusher: [0, true, 1], grown: true, needsGrowing: false });
});
