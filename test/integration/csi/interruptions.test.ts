/**
 * Each call is cut off before its first write, then before its second, and so on until it gets through. A cut-off
 * controller sends nothing more, so it cannot clean up; only its watches end at once, where Ceph would take 30 s.
 */
import assert from 'node:assert/strict';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, describe, it } from 'node:test';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { Pool } from '../../../src/ceph/rados/pool.js';
import { RbdPool } from '../../../src/ceph/rbd/index.js';
import { silentLog } from '../../../src/ceph/support/log.js';
import { Call } from '../../../src/csi/call.js';
import { Catalog } from '../../../src/csi/catalog.js';
import { cephfsBackend } from '../../../src/csi/cephfs/backend.js';
import { ConfigFile } from '../../../src/csi/config.js';
import { Connections } from '../../../src/csi/connections.js';
import { controllerService } from '../../../src/csi/controller.js';
import type { AccessMode } from '../../../src/csi/messages.js';
import { rbdBackend } from '../../../src/csi/rbd/backend.js';
import { uniqueName } from '../../harness/cluster.js';
import { assertNothingRemains } from '../../harness/csi-checks.js';
import { driverOptions } from '../../harness/driver-options.js';
import { cephfsStorage, fileSystem, MiB, rbdStorage, type Storage } from '../../harness/driver.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const MGR_WRITE = /(create|rm|resize|set|snapshot clone|cancel)$/;
const DATA = Buffer.alloc(4096, 'data');

/** How many more writes each doomed client may make. A client is known by the log that it was given. */
const allowances = new Map<object, number>();

function admit(client: RadosClient, writes: boolean) {
  const left = allowances.get(client.log);
  if (left === undefined) return;
  if (writes) allowances.set(client.log, left - 1);
  if (allowances.get(client.log)! < 0) throw new Error('the controller is dead');
}

const { operate } = Object.getOwnPropertyDescriptors(Pool.prototype);
const { mgrCommand } = Object.getOwnPropertyDescriptors(RadosClient.prototype);
Pool.prototype.operate = async function (name, operation, options) {
  admit(this.client, operation.writes);
  return operate.value!.call(this, name, operation, options);
};
const { allocateSnapshotId, releaseSnapshotId } = Object.getOwnPropertyDescriptors(Pool.prototype);
for (const [name, { value }] of Object.entries<PropertyDescriptor>({ allocateSnapshotId, releaseSnapshotId })) {
  Pool.prototype[name] = async function (this: Pool, ...args) {
    admit(this.client, true);
    return value.call(this, ...args);
  };
}
RadosClient.prototype.mgrCommand = async function (command, options) {
  admit(this, MGR_WRITE.test(command.prefix));
  return mgrCommand.value!.call(this, command, options);
};

type Step<T> = (controller: Controller) => Promise<T>;

class Controller {
  readonly log = { ...silentLog };
  readonly connections: Connections;
  readonly #service;

  constructor(
    private readonly storage: Storage,
    directory: string,
  ) {
    const options = driverOptions(storage.type, directory);
    const backend = (storage.type === 'rbd' ? rbdBackend : cephfsBackend)(options);
    this.connections = new Connections(new ConfigFile(options.configFile, storage.type), undefined, this.log);
    this.#service = controllerService(options, new Catalog(backend, this.connections), undefined);
  }

  async call(method: string, request: object) {
    const call = new Call(method, this.log, new Map());
    const { parameters, secrets } = this.storage;
    const defaults = { parameters: { ...parameters, 'csi.storage.k8s.io/pvc/name': 'data' }, secrets };
    return this.#service[method]({ ...defaults, ...request }, call).finally(() => call.end());
  }
}

function create(volumeContentSource?: object, mode?: AccessMode, requiredBytes = 8 * MiB) {
  const request = { name: uniqueName('pvc'), mutableParameters: {}, capacityRange: { requiredBytes, limitBytes: 0 } };
  const volumeCapabilities = [fileSystem('', mode)];
  return async (controller: Controller) =>
    (await controller.call('CreateVolume', { ...request, volumeCapabilities, volumeContentSource })).volume;
}

function snapshotOf({ volumeId: sourceVolumeId }) {
  const name = uniqueName('snapshot');
  return async (controller: Controller) => (await controller.call('CreateSnapshot', { name, sourceVolumeId })).snapshot;
}

const remove = (item) => (controller: Controller) =>
  controller.call(item.snapshotId ? 'DeleteSnapshot' : 'DeleteVolume', item);

interface Bench {
  /** Runs a step to its end. */
  whole<T>(this: void, step: Step<T>): Promise<T>;
  /** Cuts the step off, and retries it. */
  cut<T>(this: void, step: Step<T>): Promise<T>;
  /** A new volume, with data if it is an image. */
  source(this: void): Promise<{ volumeId: string }>;
  check(this: void, volume, size: number): Promise<void>;
}

const SCENARIOS: Record<string, (bench: Bench) => Promise<unknown>> = {
  async 'creating a volume'({ whole, cut }) {
    await whole(remove(await cut(create())));
  },
  async 'deleting a volume'({ cut, source }) {
    await cut(remove(await source()));
  },
  async 'expanding a volume'({ whole, cut, source, check }) {
    const volume = await source();
    const capacityRange = { requiredBytes: 16 * MiB, limitBytes: 0 };
    const grown = await cut((controller) => controller.call('ControllerExpandVolume', { ...volume, capacityRange }));
    await check({ ...volume, ...grown }, 16 * MiB);
    await whole(remove(volume));
  },
  async 'taking a snapshot'({ whole, cut, source }) {
    const volume = await source();
    await whole(remove(await cut(snapshotOf(volume))));
    await whole(remove(volume));
  },
  async "deleting a deleted volume's snapshot"({ whole, cut, source }) {
    const volume = await source();
    const snapshot = await whole(snapshotOf(volume));
    await whole(remove(volume));
    await cut(remove(snapshot));
  },
  async 'restoring a snapshot'({ whole, cut, source, check }) {
    const volume = await source();
    const snapshot = await whole(snapshotOf(volume));
    const restored = await cut(create({ snapshot }, undefined, 16 * MiB));
    await check(restored, 16 * MiB);
    for (const item of [restored, snapshot, volume]) await whole(remove(item));
  },
  async 'cloning a volume'({ whole, cut, source, check }) {
    const volume = await source();
    const clone = await cut(create({ volume }, undefined, 16 * MiB));
    await check(clone, 16 * MiB);
    for (const item of [clone, volume]) await whole(remove(item));
  },
};

const RBD_ONLY: typeof SCENARIOS = {
  async "deleting a deleted volume's clone"({ whole, cut, source }) {
    const volume = await source();
    const clone = await whole(create({ volume }));
    await whole(remove(volume));
    await cut(remove(clone));
  },
};

const CEPHFS_ONLY: typeof SCENARIOS = {
  async 'making a snapshot-backed volume'({ whole, cut, source }) {
    const volume = await source();
    const snapshot = await whole(snapshotOf(volume));
    const reader = await cut(create({ snapshot }, 'MULTI_NODE_READER_ONLY'));
    for (const item of [reader, snapshot, volume]) await whole(remove(item));
  },
  async 'deleting the last volume that a deleted snapshot backs'({ whole, cut, source }) {
    const volume = await source();
    const snapshot = await whole(snapshotOf(volume));
    const reader = await whole(create({ snapshot }, 'MULTI_NODE_READER_ONLY'));
    for (const item of [snapshot, volume]) await whole(remove(item));
    await cut(remove(reader));
  },
};

/** Rounds wait mostly for the monitors' next map or the mgr's next pass, which serve several at once. */
const ROUNDS_AT_ONCE = { rbd: 10, cephfs: 3 };

describe('a controller that is killed between any two writes', { concurrency: true }, () => {
  for (const prepare of [rbdStorage, cephfsStorage]) {
    describe(prepare === rbdStorage ? 'of RBD' : 'of CephFS', { concurrency: false }, async () => {
      const storage = await prepare(cluster);
      const directory = await mkdtemp(join(tmpdir(), 'cephlet-csi-'));
      await writeFile(join(directory, 'config.json'), JSON.stringify(storage.config));
      const admin = await RadosClient.connect(cluster.admin);
      const images = storage.type === 'rbd' && (await RbdPool.open(admin, storage.pool, storage));
      const survivor = new Controller(storage, directory);
      after(async () => {
        admin.close();
        await survivor.connections.close();
        await rm(directory, { recursive: true });
      });

      const bench: Omit<Bench, 'cut'> = {
        whole: (step) => step(survivor),
        async source() {
          const volume = await create()(survivor);
          if (images) await images.withImage(volume.volumeContext.imageName, (image) => image.write(0, DATA));
          return volume;
        },
        async check({ capacityBytes, volumeContext }, size) {
          assert.equal(capacityBytes, size);
          if (!images) return;
          await images.withImage(volumeContext.imageName, async (image) => {
            assert.deepEqual([image.size, Buffer.concat(await image.read(0, DATA.length))], [size, DATA]);
          });
        },
      };

      /** Whether the step was cut off, rather than done within its allowance. */
      async function round(scenario: (bench: Bench) => Promise<unknown>, writes: number) {
        const doomed = new Controller(storage, directory);
        allowances.set(doomed.log, writes);
        await scenario({
          ...bench,
          async cut(step) {
            await step(doomed)
              .catch((error) => assert.match(error.message, /the controller is dead/))
              .finally(() => doomed.connections.close());
            return step(survivor);
          },
        });
        return allowances.get(doomed.log)! < 0;
      }

      for (const [name, scenario] of Object.entries({ ...SCENARIOS, ...(images ? RBD_ONLY : CEPHFS_ONLY) })) {
        it(`converges on retry and leaks nothing when ${name}`, async (t) => {
          const wasCut: boolean[] = [];
          while (wasCut.at(-1) !== false) {
            const rounds = Array.from({ length: ROUNDS_AT_ONCE[storage.type] }, (_, index) =>
              round(scenario, wasCut.length + index),
            );
            wasCut.push(...(await Promise.all(rounds)));
          }
          assert.ok(wasCut[0]);
          t.diagnostic(`cut off at ${wasCut.filter(Boolean).length} writes`);
          await assertNothingRemains(cluster, storage);
        });
      }
    });
  }
});
