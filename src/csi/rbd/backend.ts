import { takesOmap } from '../../ceph/rbd/index.js';
import { tolerate } from '../../ceph/support/errors.js';
import { FILE_SYSTEM_TYPES } from '../../linux/index.js';
import type { Backend, VolumeClass } from '../backend.js';
import type { Access } from '../capability.js';
import { GiB, MiB } from '../capacity.js';
import { ClusterMapping } from '../cluster-mapping.js';
import type { Session } from '../connections.js';
import { invalid } from '../errors.js';
import type { TopologyRequirement } from '../messages.js';
import type { DriverOptions } from '../options.js';
import type { Parameters } from '../parameters.js';
import { choosePool, parseConstrainedPools } from '../topology.js';
import { RbdProvisioner } from './provisioner.js';
import { checkNamespace, parseImageOptions, parseNodeSettings } from './settings.js';
import { rbdStager } from './staging.js';
import { imagePools, openImages, RbdStore } from './store.js';

const MOUNTER_KEY = 'csi.ceph.com/mounter';

export function rbdBackend(options: DriverOptions): Backend<RbdStore> {
  async function openStore(session: Session, pool: string | number): Promise<RbdStore | undefined> {
    const images = await openImages(session, pool);
    return images && new RbdStore(session, images, options);
  }

  function parseClass(parameters: Parameters, requirement: TopologyRequirement | null): VolumeClass<RbdStore> {
    parseNodeSettings(parameters);
    const { poolName, dataPool, topology } = placeVolume(parameters, requirement);
    const { mounter } = parameters.values;
    const settings = {
      prefix: parameters.namePrefix('volumeNamePrefix'),
      image: { ...parseImageOptions(parameters), dataPool },
      metadata: Object.fromEntries(mounter ? [[MOUNTER_KEY, mounter]] : []),
    };
    const refusePool = (key: string, problem: string): Error =>
      parameters.invalid(topology ? `topologyConstrainedPools[].${key === 'pool' ? 'poolName' : key}` : key, problem);

    return {
      topology,
      async open(session) {
        const { rados, cluster, call } = session;
        const { signal } = call;
        checkNamespace(parameters, cluster);
        const store = await openStore(session, poolName);
        if (!store) throw refusePool('pool', `"${poolName}" does not exist`);
        if (!takesOmap(store.images.pool.info))
          throw refusePool('pool', `"${poolName}" is erasure-coded; give it as dataPool`);
        if (!(await store.images.namespaceExists({ signal }))) {
          const remedy = `rbd namespace create ${poolName}/${cluster.namespace}`;
          throw invalid('rbd.radosNamespace', `"${cluster.namespace}" does not exist; run: ${remedy}`);
        }
        const data = await tolerate(rados.pool(dataPool ?? poolName, { signal }), 'ENOENT');
        if (!data) throw refusePool('dataPool', `"${dataPool}" does not exist`);
        return new RbdProvisioner(store, settings, data.id);
      },
    };
  }

  return {
    sizes: { unit: MiB, fallback: GiB },
    smallestSize: ({ fsType }) => (fsType === 'xfs' ? 300 * MiB : 0),
    blockDevices: true,
    objection,
    parseClass,
    openStore,
    openPool: openStore,
    mapping: new ClusterMapping(options.configFile),
    locations: imagePools,
    parseContext: rbdStager,
  };
}

function objection({ block, fsType, mode, multiNode, readOnly }: Access): string | undefined {
  if (block) return undefined;
  if (multiNode && !readOnly) return `${mode} would corrupt a file system on RBD; use raw block or CephFS`;
  const supported = fsType === '' || FILE_SYSTEM_TYPES.some((type) => type === fsType);
  return supported ? undefined : `fs_type "${fsType}" is not one of ${FILE_SYSTEM_TYPES.join(', ')}`;
}

function placeVolume(
  parameters: Parameters,
  requirement: TopologyRequirement | null,
): { poolName: string; dataPool?: string | undefined } & Pick<VolumeClass<RbdStore>, 'topology'> {
  const pools = parseConstrainedPools(parameters);
  if (pools && requirement && requirement.preferred.length + requirement.requisite.length > 0) {
    const { poolName, dataPool, topology } = choosePool(pools, requirement);
    return { poolName, dataPool: dataPool || undefined, topology };
  }
  if (pools && !parameters.values.pool) {
    throw parameters.invalid('topologyConstrainedPools', 'needs a topology in the request; set --domainlabels');
  }
  return { poolName: parameters.required('pool'), dataPool: parameters.optional('dataPool') };
}
