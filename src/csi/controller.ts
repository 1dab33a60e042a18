import type { Kubernetes } from '../kube/index.js';
import type { Call, Service } from './call.js';
import { parseCapabilities, parseCapability, type Access } from './capability.js';
import { chooseSize, parseRange } from './capacity.js';
import { describeSnapshot, notFound, sourceVolumeId, type Catalog, type Found } from './catalog.js';
import { CsiError, invalid, requireFields } from './errors.js';
import { decodeHandle } from './handle.js';
import { isInTree } from './in-tree.js';
import type { ControllerCalls, Fields, Snapshot } from './messages.js';
import type { DriverOptions } from './options.js';
import { Parameters } from './parameters.js';
import { refuseEncrypted } from './protection.js';
import { Provisioning } from './provisioning.js';

const CAPABILITIES = [
  'CREATE_DELETE_VOLUME',
  'PUBLISH_UNPUBLISH_VOLUME',
  'EXPAND_VOLUME',
  'CLONE_VOLUME',
  'CREATE_DELETE_SNAPSHOT',
  'LIST_SNAPSHOTS',
  'SINGLE_NODE_MULTI_WRITER',
];
const CAPABILITIES_WITH_OWN_KEY = [
  'GET_VOLUME',
  'LIST_VOLUMES',
  'GET_CAPACITY',
  'GET_SNAPSHOT',
  'GET_VOLUME_HEALTH',
  'LIST_VOLUME_HEALTH',
];

export function controllerService(
  options: DriverOptions,
  catalog: Catalog,
  kubernetes: Kubernetes | undefined,
): Service<ControllerCalls> {
  const { backend, connections } = catalog;
  const provisioning = new Provisioning(catalog, options.clusterName);
  const capabilities = [...CAPABILITIES, ...(connections.hasOwnKey ? CAPABILITIES_WITH_OWN_KEY : [])];

  function checkAccess(access: Access): void {
    const objection = backend.objection(access);
    if (objection) throw invalid('volume_capability:', objection);
  }

  /** ceph-csi's StorageClasses give no secrets for these calls, so without any key a well-formed handle passes. */
  async function checkVolumeExists(id: string, context: Fields, secrets: Fields, call: Call): Promise<void> {
    if (new Parameters(context, 'volume_context').boolean('staticVolume')) return;
    if (!decodeHandle(id) && !isInTree(id)) notFound('volume', id);
    if (Object.keys(secrets).length === 0 && !connections.hasOwnKey) return;
    const { store, entry } = await catalog.get('volume', id, { secrets, orOwnKey: true }, call);
    if (!(await store.inspectVolume(entry))) notFound('volume', id);
  }

  /** Without an API server, a process that serves a node as well is the whole installation. */
  async function nodeExists(name: string, { signal }: Call): Promise<boolean> {
    if (kubernetes) return (await kubernetes.node(name, { signal })) !== undefined;
    return options.nodeId === undefined || options.nodeId === name;
  }

  async function findSnapshot(id: string, secrets: Fields, call: Call): Promise<Snapshot | undefined> {
    const found = await catalog.find('snapshot', id, { secrets, orOwnKey: true }, call);
    return found && snapshotOf(found);
  }

  return {
    ControllerGetCapabilities: () => ({ capabilities: capabilities.map((type) => ({ rpc: { type } })) }),

    CreateVolume: async (request, call) => ({ volume: await provisioning.createVolume(request, call) }),

    async DeleteVolume({ volumeId, secrets }, call) {
      await provisioning.delete('volume', volumeId, secrets, call);
      return {};
    },

    // Staging decides who may write, so that safety does not rest on an attacher. Publishing only checks.
    async ControllerPublishVolume({ volumeId, nodeId, volumeCapability, volumeContext, secrets }, call) {
      requireFields({ volume_id: volumeId, node_id: nodeId });
      checkAccess(parseCapability(volumeCapability));
      await checkVolumeExists(volumeId, volumeContext, secrets, call);
      if (!(await nodeExists(nodeId, call))) throw new CsiError('NOT_FOUND', `node ${nodeId} does not exist`);
      return {};
    },

    ControllerUnpublishVolume({ volumeId }) {
      requireFields({ volume_id: volumeId });
      return {};
    },

    async ControllerExpandVolume({ volumeId, capacityRange, volumeCapability, secrets }, call) {
      const range = parseRange(capacityRange);
      requireFields({ volume_id: volumeId, capacity_range: range.requiredBytes || range.limitBytes });
      if (volumeCapability) checkAccess(parseCapability(volumeCapability));
      const size = chooseSize(range, { ...backend.sizes, fallback: 0 });
      call.lock(`volume ${volumeId}`);
      const { store, entry } = await catalog.get('volume', volumeId, { secrets }, call);
      refuseEncrypted(entry);
      await store.refuseProtected('volume', entry);
      // Raw block too: the node call is what waits until the device has the new size.
      return { capacityBytes: await store.growVolume(entry, size), nodeExpansionRequired: backend.blockDevices };
    },

    async ValidateVolumeCapabilities({ volumeId, volumeCapabilities, volumeContext, secrets }, call) {
      requireFields({ volume_id: volumeId });
      const accesses = parseCapabilities(volumeCapabilities);
      await checkVolumeExists(volumeId, volumeContext, secrets, call);
      const message = accesses.map((access) => backend.objection(access)).find(Boolean);
      return message ? { message } : { confirmed: { volumeCapabilities } };
    },

    CreateSnapshot: async (request, call) => ({ snapshot: await provisioning.createSnapshot(request, call) }),

    async DeleteSnapshot({ snapshotId, secrets }, call) {
      await provisioning.delete('snapshot', snapshotId, secrets, call);
      return {};
    },

    async GetSnapshot({ snapshotId, secrets }, call) {
      requireFields({ snapshot_id: snapshotId });
      return { snapshot: (await findSnapshot(snapshotId, secrets, call)) ?? notFound('snapshot', snapshotId) };
    },

    async ListSnapshots({ snapshotId, sourceVolumeId: source, ...request }, call) {
      if (snapshotId) {
        const snapshot = await findSnapshot(snapshotId, request.secrets, call);
        const wanted = snapshot && (!source || snapshot.sourceVolumeId === source);
        return { entries: wanted ? [{ snapshot }] : [], nextToken: '' };
      }
      return catalog.list('snapshot', { ...request, orOwnKey: true, within: source }, call, async (found) => {
        if (source && sourceVolumeId(found.store, found.entry) !== source) return undefined;
        const snapshot = await snapshotOf(found);
        return snapshot && { snapshot };
      });
    },
  };
}

async function snapshotOf({ store, entry }: Found): Promise<Snapshot | undefined> {
  const stored = await store.inspectSnapshot(entry);
  return stored && describeSnapshot(store, entry, stored);
}
