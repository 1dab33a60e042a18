import type { V1PersistentVolume } from '@kubernetes/client-node';
import { tolerate } from '../ceph/support/errors.js';
import { waitFor, type CallOptions } from '../ceph/support/wait.js';
import type { CoreApi } from './core-api.js';

export interface PersistentVolume {
  name: string;
  /** The volume context that the kubelet sends with NodeStageVolume. */
  attributes: Record<string, string>;
  /** Whether any of its access modes lets several nodes have it. */
  multiNode: boolean;
  claim: { namespace: string; name: string; uid: string | undefined } | undefined;
  stageSecret: { namespace: string; name: string } | undefined;
}

/** Finds PersistentVolumes by handle. The API server cannot select on it, so one listing's names are remembered. */
export class VolumeIndex {
  #namesByHandle = new Map<string, string>();
  /** All who miss while it runs share it. It belongs to none of them, so none can cancel it. */
  #listing: Promise<Map<string, PersistentVolume>> | undefined;

  constructor(private readonly driverName: string) {}

  async find(api: CoreApi, handle: string, call: CallOptions): Promise<PersistentVolume | undefined> {
    const name = this.#namesByHandle.get(handle);
    const known = name === undefined ? undefined : await tolerate(api.readVolume(name, call), 'ENOENT');
    if (known && this.#handleOf(known) === handle) return summarize(known);
    const search = async (): Promise<PersistentVolume | undefined> => {
      this.#listing ??= this.#list(api).finally(() => (this.#listing = undefined));
      return (await waitFor(this.#listing, 'the API server to list PersistentVolumes', call.signal)).get(handle);
    };
    // A listing that began before this call may be older than the volume.
    return (this.#listing && (await search())) ?? search();
  }

  async #list(api: CoreApi): Promise<Map<string, PersistentVolume>> {
    const volumes = new Map<string, PersistentVolume>();
    let after: string | undefined;
    do {
      const page = await api.listVolumes(after, {});
      for (const volume of page.items) {
        const handle = this.#handleOf(volume);
        if (handle !== undefined && volume.metadata?.name) volumes.set(handle, summarize(volume));
      }
      after = page.metadata?._continue;
    } while (after);
    this.#namesByHandle = new Map(Array.from(volumes, ([handle, { name }]) => [handle, name]));
    return volumes;
  }

  #handleOf({ spec }: V1PersistentVolume): string | undefined {
    return spec?.csi?.driver === this.driverName ? spec.csi.volumeHandle : undefined;
  }
}

function summarize({ metadata, spec }: V1PersistentVolume): PersistentVolume {
  const claim = namespaced(spec?.claimRef);
  return {
    name: metadata?.name ?? '',
    attributes: { ...spec?.csi?.volumeAttributes },
    multiNode: spec?.accessModes?.some((mode) => mode.endsWith('Many')) ?? false,
    claim: claim && { ...claim, uid: spec?.claimRef?.uid },
    stageSecret: namespaced(spec?.csi?.nodeStageSecretRef),
  };
}

function namespaced({ namespace, name }: { namespace?: string; name?: string } = {}): PersistentVolume['stageSecret'] {
  return namespace && name ? { namespace, name } : undefined;
}
