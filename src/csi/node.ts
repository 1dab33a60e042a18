import { isAbsolute, resolve } from 'node:path';
import { EngineUnavailableError } from '../engine/client.js';
import type { Kubernetes } from '../kube/index.js';
import { describeDevice, findMount, growFileSystem, resizeLoop, volumeStats } from '../linux/index.js';
import type { FileSystemType } from '../linux/index.js';
import type { Backend } from './backend.js';
import type { Call, Service } from './call.js';
import { isSeenByCaller } from './caller-view.js';
import { parseCapability, type Access } from './capability.js';
import { parseRange } from './capacity.js';
import { CsiError, invalid, requireFields } from './errors.js';
import type { HealthEntry, NodeCalls, VolumeCapability } from './messages.js';
import { checkMountFlags } from './mount-flags.js';
import { isStagedOn, stagingMountOf } from './mount-identity.js';
import { diagnose } from './node-health.js';
import type { NodeVolumes } from './node-volumes.js';
import type { DriverOptions } from './options.js';
import type { StagedVolume } from './staged-volumes.js';
import { inspectTarget, readOnlyLoopOf } from './targets.js';
import { nodeTopology } from './topology.js';

const CAPABILITIES = [
  'STAGE_UNSTAGE_VOLUME',
  'GET_VOLUME_STATS',
  'SINGLE_NODE_MULTI_WRITER',
  'GET_VOLUME_HEALTH',
  'GET_STORAGE_HEALTH',
];

export function nodeService(
  { nodeId = '', driverName, domainLabels }: DriverOptions,
  backend: Backend,
  volumes: NodeVolumes,
  kubernetes: Kubernetes | undefined,
): Service<NodeCalls> {
  const capabilities = [...CAPABILITIES, ...(backend.blockDevices ? ['EXPAND_VOLUME'] : [])];

  function parseAccess(capability: VolumeCapability | null): Access {
    const access = parseCapability(capability);
    const objection = backend.objection(access);
    if (objection) throw new CsiError('FAILED_PRECONDITION', `volume_capability: ${objection}`);
    return { ...access, mountFlags: checkMountFlags(access, backend.blockDevices) };
  }

  const pathOf = (volumeId: string, field: string, path: string): Promise<string> =>
    volumes.records.spelling(volumeId, parsePath(field, path));

  /** Whether the volume itself shows on one of its recorded paths. */
  async function isOn(volume: StagedVolume, path: string, { signal }: Call): Promise<boolean> {
    const status = await volumes.attachments.status(volume.volumeId, signal);
    if (path !== volume.stagingPath) return (await inspectTarget(volume, status, path, { signal })) === 'current';
    return volume.access.block ? isStagedOn(volume, status) : (await stagingMountOf(volume, status)) !== undefined;
  }

  async function volumeOn(volumeId: string, volumePath: string, call: Call): Promise<StagedVolume> {
    requireFields({ volume_id: volumeId, volume_path: volumePath });
    const path = await volumes.records.spelling(volumeId, resolve(volumePath));
    const volume = volumes.records.get(volumeId);
    if (volume?.state === 'staged' && (await isOn(volume, path, call))) return volume;
    throw new CsiError('NOT_FOUND', `volume ${volumeId} is not on ${volumePath}`);
  }

  async function diagnoseTarget(volume: StagedVolume, given: string, call: Call): Promise<HealthEntry | undefined> {
    if (!given) return undefined;
    const path = await volumes.records.spelling(volume.volumeId, resolve(given));
    if ((await isOn(volume, path, call)) && (await isSeenByCaller(path, call))) return undefined;
    return { status: 'INACCESSIBLE', reason: 'NotPublished', message: `the volume is not on ${given}` };
  }

  return {
    NodeGetCapabilities: () => ({ capabilities: capabilities.map((type) => ({ rpc: { type } })) }),

    async NodeGetInfo(_request, { signal }) {
      if (domainLabels.length === 0) return { nodeId };
      const node = await kubernetes?.node(nodeId, { signal });
      if (!node) throw new CsiError('FAILED_PRECONDITION', `--domainlabels needs a Kubernetes Node named ${nodeId}`);
      return { nodeId, accessibleTopology: nodeTopology(driverName, domainLabels, node.labels) };
    },

    async NodeStageVolume({ volumeId, stagingTargetPath, volumeCapability, volumeContext: context, secrets }, call) {
      requireFields({ volume_id: volumeId });
      const stagingPath = await pathOf(volumeId, 'staging_target_path', stagingTargetPath);
      await volumes.stage({ volumeId, stagingPath, access: parseAccess(volumeCapability), context }, secrets, call);
      return {};
    },

    async NodeUnstageVolume({ volumeId, stagingTargetPath }, call) {
      requireFields({ volume_id: volumeId });
      await volumes.unstage(volumeId, await pathOf(volumeId, 'staging_target_path', stagingTargetPath), call);
      return {};
    },

    async NodePublishVolume({ volumeId, targetPath, stagingTargetPath, volumeCapability, readonly }, call) {
      requireFields({ volume_id: volumeId });
      const target = await pathOf(volumeId, 'target_path', targetPath);
      const { mode, block, readOnly, mountFlags } = parseAccess(volumeCapability);
      if (!stagingTargetPath) throw new CsiError('FAILED_PRECONDITION', 'staging_target_path is required');
      const stagingPath = await volumes.records.spelling(volumeId, resolve(stagingTargetPath));
      const volume = volumes.records.get(volumeId);
      if (volume?.state !== 'staged' || volume.stagingPath !== stagingPath) {
        throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is not staged on ${stagingTargetPath}`);
      }
      const publication = { readOnly: readOnly || readonly, mountFlags, sole: mode === 'SINGLE_NODE_SINGLE_WRITER' };
      if (block !== volume.access.block || (volume.access.readOnly && !publication.readOnly)) {
        const staged = `${volume.access.block ? 'block' : 'mount'} access in mode ${volume.access.mode}`;
        throw new CsiError('FAILED_PRECONDITION', `volume_capability does not suit a volume staged for ${staged}`);
      }
      await volumes.publish(volume, target, publication, call);
      return {};
    },

    async NodeUnpublishVolume({ volumeId, targetPath }, call) {
      requireFields({ volume_id: volumeId });
      await volumes.unpublish(volumeId, await pathOf(volumeId, 'target_path', targetPath), call);
      return {};
    },

    async NodeExpandVolume({ volumeId, volumePath, stagingTargetPath, capacityRange }, call) {
      const { requiredBytes } = parseRange(capacityRange);
      if (!backend.blockDevices) throw new CsiError('UNIMPLEMENTED', 'the controller alone expands these volumes');
      requireFields({ volume_id: volumeId, volume_path: volumePath });
      // For raw block, the kubelet gives the path of the pod that it mapped last, even if that pod is gone.
      const isRaw = volumes.records.get(volumeId)?.access.block;
      const volume = await volumeOn(volumeId, (isRaw && stagingTargetPath) || volumePath, call);
      call.lock(`volume ${volumeId}`);
      const status = await volumes.engine.waitForSize(volumeId, requiredBytes, { signal: call.signal });
      if (!(await isStagedOn(volume, status))) {
        throw new CsiError('FAILED_PRECONDITION', `volume ${volumeId} is no longer on ${volume.stagingPath}`);
      }
      await growOnto(volume, status.device, call);
      return { capacityBytes: status.size };
    },

    async NodeGetVolumeStats({ volumeId, volumePath }, call) {
      const volume = await volumeOn(volumeId, volumePath, call);
      if (volume.access.block) {
        const { size } = await describeDevice(volume.device ?? volumePath);
        return { usage: [{ unit: 'BYTES', total: size }] };
      }
      const { bytes, inodes } = await volumeStats(volumePath, { signal: call.signal });
      // CephFS has no limit on inodes, and reports none as free.
      const counted = backend.blockDevices ? [{ unit: 'INODES' as const, ...inodes }] : [];
      return { usage: [{ unit: 'BYTES', ...bytes }, ...counted] };
    },

    async NodeGetVolumeHealth({ volumeId, volumePublishPath }, call) {
      requireFields({ volume_id: volumeId });
      const volume = volumes.records.get(volumeId);
      if (!volume || volume.state === 'detaching') {
        throw new CsiError('NOT_FOUND', `volume ${volumeId} is not staged on this node`);
      }
      const trouble =
        (await diagnose(volume, volumes, call)) ?? (await diagnoseTarget(volume, volumePublishPath, call));
      return { volumeHealth: { volumeId, healthStatuses: trouble ? [trouble] : [] } };
    },

    async NodeGetStorageHealth(_request, { signal }) {
      try {
        const own = (await volumes.engine.list({ signal })).filter(({ volumeId }) => volumes.records.get(volumeId));
        const message = own.find(({ health }) => health === 'recovering')?.problem;
        return { backendHealth: message ? [{ status: 'STORAGE_DEGRADED', reason: 'VolumesRecovering', message }] : [] };
      } catch (error) {
        if (!(error instanceof EngineUnavailableError)) throw error;
        return {
          backendHealth: [{ status: 'STORAGE_UNREACHABLE', reason: 'EngineNotRunning', message: error.message }],
        };
      }
    },
  };
}

function parsePath(field: string, path: string): string {
  requireFields({ [field]: path });
  if (!isAbsolute(path) || path.includes('\0')) throw invalid(field, 'must be an absolute path');
  return resolve(path);
}

/** Makes what lies on a device as large as the device is now. */
async function growOnto(volume: StagedVolume, device: string, call: Call): Promise<void> {
  const options = { signal: call.lastingSignal };
  if (volume.access.block) {
    const loop = await readOnlyLoopOf(volume, options);
    if (loop) await resizeLoop(loop, options);
    return;
  }
  const mount = await findMount(volume.stagingPath);
  if (!mount?.options.includes('rw')) {
    throw new CsiError('FAILED_PRECONDITION', `${volume.stagingPath} is not mounted writable, so it cannot grow`);
  }
  await growFileSystem({ device, mountPoint: volume.stagingPath, type: mount.type as FileSystemType }, options);
}
