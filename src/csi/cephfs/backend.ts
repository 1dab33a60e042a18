import { listFileSystems, type FileSystemInfo } from '../../ceph/cephfs/admin/index.js';
import { VolumeInUseError, type VolumeStatus } from '../../engine/client.js';
import type { Backend, Stager, VolumeClass } from '../backend.js';
import { MULTI_NODE_KEY } from '../capability.js';
import { MiB } from '../capacity.js';
import { parseClientOptions, splitMountFlags, type ClientOptions } from '../client-options.js';
import type { Session } from '../connections.js';
import { CsiError, invalid } from '../errors.js';
import type { Entry } from '../journal.js';
import { CLAIM_KEY } from '../metadata.js';
import type { DriverOptions } from '../options.js';
import { attachFencing } from '../other-writers.js';
import type { Parameters } from '../parameters.js';
import { CephfsProvisioner } from './provisioner.js';
import { CephfsStore } from './store.js';

export function cephfsBackend({ instanceId, mountOptions }: DriverOptions): Backend<CephfsStore> {
  const fileSystems = ({ rados, call }: Session): Promise<FileSystemInfo[]> =>
    listFileSystems(rados, { signal: call.signal });

  async function storeOf(session: Session, fileSystem: FileSystemInfo): Promise<CephfsStore> {
    const { rados, cluster, call } = session;
    const pool = await rados.pool(fileSystem.metadataPool, { namespace: cluster.namespace, signal: call.signal });
    return new CephfsStore(session, fileSystem, pool, instanceId);
  }

  function parseClass(parameters: Parameters): VolumeClass<CephfsStore> {
    const fsName = parameters.required('fsName');
    const settings = {
      prefix: parameters.namePrefix('volumeNamePrefix'),
      dataPool: parameters.optional('pool'),
      backingSnapshot: parameters.boolean('backingSnapshot'),
    };
    parameters.refuse(/^topologyConstrainedPools$/, 'only RBD pools can be chosen by topology');
    parseMountSettings(parameters);

    return {
      async open(session) {
        const { rados, cluster, call } = session;
        configuredOptions(session);
        if ((parameters.values.subvolumeGroup || cluster.subvolumeGroup) !== cluster.subvolumeGroup) {
          throw parameters.invalid('subvolumeGroup', `differs from config.json's, "${cluster.subvolumeGroup}"`);
        }
        const fileSystem = (await fileSystems(session)).find(({ name }) => name === fsName);
        if (!fileSystem) throw parameters.invalid('fsName', `"${fsName}" does not exist, or the key's caps hide it`);
        const store = await storeOf(session, fileSystem);
        if (!(await store.group.exists())) {
          const remedy = `ceph fs subvolumegroup create ${fsName} ${cluster.subvolumeGroup}`;
          throw invalid('cephFS.subvolumeGroup', `"${cluster.subvolumeGroup}" does not exist; run: ${remedy}`);
        }
        if (!settings.dataPool) return new CephfsProvisioner(store, settings, fileSystem.dataPools[0]);
        await rados.waitForLatestMap({ signal: call.signal });
        const poolId = rados.osdMap.poolByName(settings.dataPool)?.id;
        if (poolId !== undefined && fileSystem.dataPools.includes(poolId)) {
          return new CephfsProvisioner(store, settings, poolId);
        }
        throw parameters.invalid('pool', `"${settings.dataPool}" is not a data pool of ${fsName}`);
      },
    };
  }

  return {
    sizes: { unit: 4 * MiB, fallback: 0 },
    blockDevices: false,
    objection: ({ block }) => (block ? 'a CephFS volume cannot be a block device' : undefined),
    parseClass,
    async openStore(session, location) {
      const visible = await fileSystems(session);
      const fileSystem = visible.find(({ id }) => id === location);
      if (fileSystem) return storeOf(session, fileSystem);
      refuseIfHidden(session, location, visible);
      return undefined;
    },
    locations: async (session) => (await fileSystems(session)).map(({ id }) => id),
    parseContext: (context) => parseContext(context, mountOptions),
  };
}

/** To take a file system that the key may not see for one that is gone would report its volumes as deleted. */
function refuseIfHidden({ rados, credentials }: Session, location: number, visible: FileSystemInfo[]): void {
  const tagged = Array.from(rados.osdMap.pools.values(), ({ applications }) =>
    applications.get('cephfs')?.get('metadata'),
  );
  const hidden = tagged.filter((tag) => tag !== undefined && !visible.some(({ name }) => name === tag));
  if (hidden.length === 0) return;
  const problem = `client.${credentials.user} sees no file system with the ID ${location}`;
  throw new CsiError('PERMISSION_DENIED', `${problem}, and its caps hide ${hidden.join(', ')}`);
}

/** What a class passes on to its volumes' mounts. Any `mounter` is accepted, since cephlet is the only one. */
function parseMountSettings(parameters: Parameters): ClientOptions[] {
  parameters.refuseEncryption();
  return ['kernelMountOptions', 'fuseMountOptions'].map((key) =>
    parseClientOptions(parameters.field(key), parameters.list(key), 'mount'),
  );
}

function configuredOptions({ cluster }: Session): ClientOptions {
  return parseClientOptions('the mount options of config.json', cluster.mountOptions, 'mount');
}

/** ceph-csi stages from the group in a volume's context, which need not be config.json's. */
async function storeWith(
  { store, entry }: { store: CephfsStore; entry: Entry },
  group: string | undefined,
): Promise<CephfsStore> {
  if (!group || group === store.group.name) return store;
  const other = store.inGroup(group);
  return (await other.inspectVolume(entry)) ? other : store;
}

function parseContext(context: Parameters, flagOptions: ClientOptions[]): Stager<CephfsStore> {
  const classOptions = parseMountSettings(context);
  context.refuse(/^backingSnapshotID$/, "name the snapshot's directory in rootPath");
  const multiNode = context.boolean(MULTI_NODE_KEY) ?? false;
  const isStatic = context.boolean('staticVolume');
  if (!isStatic)
    context.refuse(/^provisionVolume$/, 'make the PersistentVolume a static one, with clusterID and rootPath');
  const rootPath = isStatic ? context.required('rootPath') : '/';
  if (!rootPath.startsWith('/') || rootPath.split('/').includes('..')) {
    throw context.invalid('rootPath', 'must be an absolute path without ".."');
  }

  return {
    async stage(staging, found) {
      const { volume, session, engine, labels, nodeId } = staging;
      const { volumeId, stagingPath, access } = volume;
      const store = found && (await storeWith(found, context.values.subvolumeGroup));
      const path = store ? await store.rootOf(found.entry) : rootPath;
      if (store) await store.refuseProtected('volume', found.entry);
      if (store && !found.entry.backingSnapshot) {
        labels.pvc ??= (await store.group.metadata(found.entry.backingName, CLAIM_KEY))?.trimEnd() || undefined;
      }
      const options = [...classOptions, ...flagOptions, configuredOptions(session), splitMountFlags(access.mountFlags)];
      const mountOptions = options.flatMap(({ mountFlags }) => mountFlags);
      const request = {
        volumeId,
        labels,
        credentials: { ...session.credentials, modes: options.findLast(({ modes }) => modes)?.modes },
        fsName: found?.store.fileSystem.name ?? context.optional('fsName'),
        path,
        mountPoint: stagingPath,
        readOnly: access.readOnly || found?.entry.backingSnapshot !== undefined || mountOptions.includes('ro'),
        shared: access.multiNode || multiNode,
        mountOptions,
        node: nodeId,
      };
      const { signal } = session.call;
      await attachFencing(staging, async (outOfService): Promise<VolumeStatus> => {
        try {
          return await engine.mountCephfs({ ...request, outOfService }, { signal });
        } catch (error) {
          // A PersistentVolume that we did not make has no such key. Few volumes get here, so few load the API's client.
          if (!(error instanceof VolumeInUseError) || !(await staging.learnMultiNode())) throw error;
          return engine.mountCephfs({ ...request, shared: true }, { signal });
        }
      });
    },
  };
}
