import type { Service } from './call.js';
import { parseCapability } from './capability.js';
import { notFound, type Catalog, type Found } from './catalog.js';
import { requireFields, statusOf } from './errors.js';
import type { InventoryCalls, Volume, VolumeHealth } from './messages.js';
import { Parameters } from './parameters.js';

const OWN_KEY = { secrets: {}, orOwnKey: true };

/** The controller's calls that come without secrets, and so are served only with the driver's own key. */
export function inventoryService(catalog: Catalog): Service<InventoryCalls> {
  const { backend, connections } = catalog;
  return {
    async ControllerGetVolume({ volumeId }, call) {
      requireFields({ volume_id: volumeId });
      const volume = await volumeOf(await catalog.get('volume', volumeId, OWN_KEY, call));
      return { volume: volume ?? notFound('volume', volumeId), status: {} };
    },

    ListVolumes: (request, call) =>
      catalog.list('volume', { ...request, ...OWN_KEY }, call, async (found) => {
        const volume = await volumeOf(found);
        return volume && { volume };
      }),

    async GetCapacity({ volumeCapabilities, parameters: values, accessibleTopology }, call) {
      // The provisioner sends a capability with no access mode, which asks about volumes of any kind.
      const specific = volumeCapabilities.filter(({ accessMode }) => accessMode && accessMode.mode !== 'UNKNOWN');
      const refused = specific.some((capability) => backend.objection(parseCapability(capability)));
      // With no class there is no pool, so no volume could be made.
      if (refused || Object.keys(values).length === 0) return { availableCapacity: 0 };
      const parameters = new Parameters(values, 'parameters');
      const topology = accessibleTopology && { requisite: [accessibleTopology], preferred: [] };
      try {
        const volumeClass = backend.parseClass(parameters, topology);
        const session = await connections.open(parameters.required('clusterID'), OWN_KEY, call);
        return { availableCapacity: await (await volumeClass.open(session)).availableBytes() };
      } catch (error) {
        if (statusOf(error) === 'RESOURCE_EXHAUSTED') return { availableCapacity: 0 };
        throw error;
      }
    },

    async ControllerGetVolumeHealth({ volumeId, secrets }, call) {
      requireFields({ volume_id: volumeId });
      return { volumeHealth: await healthOf(await catalog.get('volume', volumeId, { ...OWN_KEY, secrets }, call)) };
    },

    ControllerListVolumeHealth: (request, call) =>
      catalog.list('volume', { ...OWN_KEY, ...request }, call, async (found) => {
        const health = await healthOf(found);
        return health.healthStatuses.length > 0 ? health : undefined;
      }),
  };
}

async function volumeOf({ session, store, entry }: Found): Promise<Volume | undefined> {
  const stored = await store.inspectVolume(entry);
  if (!stored) return undefined;
  const volumeContext = { clusterID: session.cluster.clusterId, ...stored.context };
  return { volumeId: entry.id, capacityBytes: stored.size, volumeContext };
}

async function healthOf({ session, store, entry }: Found): Promise<VolumeHealth> {
  const health: VolumeHealth = { volumeId: entry.id, healthStatuses: [] };
  const stored = await store.inspectVolume(entry);
  await session.rados.waitForLatestMap({ signal: session.call.signal });
  const pools = Array.from(session.rados.osdMap.pools.values());
  const fullPool = pools.find(({ name, full }) => full && stored?.pools.includes(name))?.name;
  if (!stored) {
    const message = `the journal names ${entry.backingName}, which is not in Ceph`;
    health.healthStatuses.push({ status: 'INACCESSIBLE', reason: 'BackingStoreMissing', message });
  } else if (fullPool) {
    health.healthStatuses.push({ status: 'DEGRADED', reason: 'PoolFull', message: `pool ${fullPool} is full` });
  }
  return health;
}
