/**
 * Making and removing volumes and snapshots. The controller may be killed after any step:
 *
 *   Step of a creation                   What its retry finds by name      and does
 *   1. name the UUID in the directory    a key with no entry               starts afresh, overwriting the key
 *   2. write the entry, as unfinished    an unfinished entry               goes on, or discards it and starts afresh
 *   3. make the image or subvolume       the same, and a part of that      the same
 *                                        the same, and the whole of that   does the last steps, and answers
 *   4. mark the entry finished           a finished entry                  answers
 *
 *   Step of a deletion                   What its retry finds by handle    and does
 *   1. remove the image or subvolume     the entry                         repeats step 1, which finishes the removal
 *   2. remove the directory's key        the entry                         the same
 *   3. remove the entry                  nothing                           answers
 *
 * Discarding is deleting with steps 2 and 3 exchanged: what the retry looks for must be the last thing to go.
 *
 * Either driver may have begun a creation, and either may have gone on with it. ceph-csi neither sets nor clears our
 * mark, and hands out any image or subvolume that it can open. So the mark proves nothing: what is whole is always
 * kept, and what is not is discarded only if it was never handed out. ceph-csi records no source either, so for its
 * entries the request has to say what is left.
 */
import { hasCode, toError } from '../ceph/support/errors.js';
import type { NewVolume, Source, Store, StoredSnapshot, StoredVolume } from './backend.js';
import type { Call } from './call.js';
import { multiNodeContext, parseCapabilities } from './capability.js';
import { chooseSize, inRange, parseRange, withRoomFor } from './capacity.js';
import { describeSnapshot, notFound, type Catalog } from './catalog.js';
import type { Session } from './connections.js';
import { CsiError, invalid, isFinal, requireFields, statusOf } from './errors.js';
import { decodeHandle } from './handle.js';
import { isInTree } from './in-tree.js';
import type { Entry, EntryFields, Kind } from './journal.js';
import type { CapacityRange, ContentSource, CreateSnapshotRequest, CreateVolumeRequest } from './messages.js';
import type { Fields, Snapshot, Volume } from './messages.js';
import { classContext, metadataOf, OWNER_KEY, SNAPSHOT_KEYS, VOLUME_KEYS } from './metadata.js';
import { Parameters } from './parameters.js';
import { refuseEncrypted } from './protection.js';

interface SourceName {
  kind: Kind;
  id: string;
}

/** What a creation is to write, once every check has passed. */
interface Plan {
  prefix: string | undefined;
  fields: EntryFields;
  create(entry: Entry): Promise<EntryFields>;
}

export class Provisioning {
  constructor(
    private readonly catalog: Catalog,
    private readonly clusterName: string | undefined,
  ) {}

  async createVolume(request: CreateVolumeRequest, call: Call): Promise<Volume> {
    const { backend, connections } = this.catalog;
    const { name, secrets, volumeContentSource } = request;
    const { range, smallest, readOnly, sourceName } = this.#checkRequest(request);
    const parameters = new Parameters(request.parameters, 'parameters');
    const clusterId = parameters.required('clusterID');
    const volumeClass = backend.parseClass(parameters, request.accessibilityRequirements);

    call.lock(`the volume named ${name}`);
    const session = await connections.open(clusterId, { secrets }, call);
    const provisioner = await volumeClass.open(session);
    const { store, prefix } = provisioner;
    const contentSource = sourceName && `${sourceName.kind}:${sourceName.id}`;
    const metadata = metadataOf(parameters, VOLUME_KEYS, this.clusterName);
    const withSource = async (entry: Entry): Promise<Entry> => {
      const source =
        sourceName?.kind === 'volume' ? await this.catalog.find('volume', sourceName.id, { secrets }, call) : undefined;
      return {
        ...entry,
        contentSource,
        clonedFrom: source?.entry.backingSnapshot ? undefined : source?.entry.backingName,
      };
    };

    const { entry, stored, existed } = await findOrCreate('volume', name, store, call, {
      inspect: (candidate) => store.inspectVolume(candidate),
      isCopy: (candidate) =>
        candidate.unfinished
          ? candidate.contentSource !== undefined
          : !candidate.contentSource && sourceName !== undefined,
      adopt: withSource,
      resumes: (unfinished) => unfinished.contentSource === contentSource,
      plan: async () => {
        const source = sourceName && (await this.#findSource(sourceName, session, secrets));
        const volume: NewVolume<Store> = { size: this.#sizeFor(range, smallest, source), readOnly, source, metadata };
        const fields = { owner: metadata[OWNER_KEY], contentSource, ...(await provisioner.prepare(volume)) };
        return { prefix, fields, create: (reserved) => provisioner.create(reserved, volume) };
      },
    });
    checkSource(entry, stored, contentSource);
    const mayLackSteps = existed && (entry.unfinished !== undefined || !entry.contentSource);
    if (mayLackSteps && sourceName && !entry.backingSnapshot && stored.size < range.requiredBytes) {
      // A subvolume, and an image of ceph-csi's, is grown after it has been copied.
      stored.size = await store.growVolume(entry, chooseSize(range, backend.sizes));
    }
    checkSize(entry, stored, range);
    if (mayLackSteps && !entry.blank) {
      const described = entry.unfinished ? entry : await withSource(entry);
      await store.volumes.finish(entry, await provisioner.complete(described, metadata));
    }
    const sharing = backend.blockDevices ? {} : multiNodeContext(parseCapabilities(request.volumeCapabilities));
    return {
      volumeId: entry.id,
      capacityBytes: stored.size,
      volumeContext: { ...classContext(parameters), ...stored.context, ...sharing },
      contentSource: volumeContentSource,
      accessibleTopology: volumeClass.topology ? [volumeClass.topology] : [],
    };
  }

  async createSnapshot(request: CreateSnapshotRequest, call: Call): Promise<Snapshot> {
    const { name, sourceVolumeId, secrets } = request;
    requireFields({ name, source_volume_id: sourceVolumeId });
    const parameters = new Parameters(request.parameters, 'parameters');
    const prefix = parameters.namePrefix('snapshotNamePrefix');
    refuseInTree('source_volume_id', sourceVolumeId);
    const handle = decodeHandle(sourceVolumeId) ?? notFound('volume', sourceVolumeId);
    const clusterId = parameters.optional('clusterID') ?? handle.clusterId;
    const { backend, connections } = this.catalog;
    if (clusterId !== handle.clusterId && !(await backend.mapping?.clusterIds(handle.clusterId))?.includes(clusterId)) {
      throw parameters.invalid('clusterID', `must be the source volume's, "${handle.clusterId}"`);
    }

    call.lock(`the snapshot named ${name}`);
    call.lock(`volume ${sourceVolumeId}`, 'shared');
    const found = await this.catalog.find('volume', sourceVolumeId, { secrets }, call);
    // A repeated request is answered even if the volume is gone by now.
    const store =
      found?.store ??
      (await backend.openStore(await connections.open(handle.clusterId, { secrets }, call), handle.location)) ??
      notFound('volume', sourceVolumeId);
    const sameSource = (candidate: Entry): boolean => candidate.sourceName?.endsWith(handle.uuid) ?? false;
    const metadata = metadataOf(parameters, SNAPSHOT_KEYS, this.clusterName);

    const { entry, stored, existed } = await findOrCreate('snapshot', name, store, call, {
      inspect: (candidate) => store.inspectSnapshot(candidate),
      isCopy: () => true,
      resumes: sameSource,
      plan: async () => {
        const source = found?.entry;
        if (!source || !(await store.inspectVolume(source))) return notFound('volume', sourceVolumeId);
        refuseEncrypted(source);
        await store.refuseProtected('volume', source);
        await store.prepareSnapshot(source);
        const planned = { sourceName: source.backingName, owner: source.owner };
        return { prefix, fields: planned, create: (reserved) => store.createSnapshot(reserved, source, metadata) };
      },
    });
    if (!sameSource(entry)) {
      throw new CsiError('ALREADY_EXISTS', `the snapshot named ${name} exists, and was taken of ${entry.sourceName}`);
    }
    const fields = existed && (await store.completeSnapshot(entry, metadata));
    if (fields && (entry.unfinished || fields.imageId !== entry.imageId)) await store.snapshots.finish(entry, fields);
    return { ...describeSnapshot(store, entry, stored), sourceVolumeId };
  }

  async delete(kind: Kind, id: string, secrets: Fields, call: Call): Promise<void> {
    requireFields({ [`${kind}_id`]: id });
    call.lock(`${kind} ${id}`);
    const { store, entry } = (await this.catalog.find(kind, id, { secrets }, call)) ?? {};
    if (!store || !entry) return;
    if (entry.requestName) call.lock(`the ${kind} named ${entry.requestName}`);
    const outcome = await removeBacking(kind, store, entry);
    await store[`${kind}s`].unlist(entry);
    if (outcome !== 'kept') await store[`${kind}s`].remove(entry);
  }

  #checkRequest(request: CreateVolumeRequest): {
    range: CapacityRange;
    smallest: number;
    readOnly: boolean;
    sourceName?: SourceName;
  } {
    const { backend } = this.catalog;
    requireFields({ name: request.name });
    const accesses = parseCapabilities(request.volumeCapabilities);
    for (const access of accesses) {
      const objection = backend.objection(access);
      if (objection) throw invalid('volume_capabilities:', objection);
    }
    const [mutable] = Object.keys(request.mutableParameters);
    if (mutable) throw invalid(`mutable_parameters.${mutable}`, 'is not supported, nor is any VolumeAttributesClass');
    const sourceName = parseSource(request.volumeContentSource);
    const readOnly = accesses.every((access) => access.readOnly);
    if (readOnly && !sourceName) throw invalid('volume_content_source', 'is required for a volume that is read-only');
    const smallest = Math.max(...accesses.map((access) => backend.smallestSize?.(access) ?? 0));
    return {
      range: withRoomFor(sourceName ? 0 : smallest, parseRange(request.capacityRange)),
      smallest,
      readOnly,
      sourceName,
    };
  }

  async #findSource({ kind, id }: SourceName, { cluster, call }: Session, secrets: Fields): Promise<Source<Store>> {
    refuseInTree('volume_content_source', id);
    const refuseCluster = (clusterId: string): never => {
      throw invalid('volume_content_source', `is in cluster "${clusterId}", not in "${cluster.clusterId}"`);
    };
    const { clusterId } = decodeHandle(id) ?? notFound(kind, id);
    const names = [clusterId, ...((await this.catalog.backend.mapping?.clusterIds(clusterId)) ?? [])];
    if (!names.includes(cluster.clusterId)) refuseCluster(clusterId);
    call.lock(`${kind} ${id}`, 'shared');
    const { session, store, entry } = await this.catalog.get(kind, id, { secrets }, call);
    if (session.cluster.clusterId !== cluster.clusterId) refuseCluster(session.cluster.clusterId);
    const stored: Pick<StoredSnapshot, 'size' | 'estimated'> =
      (await (kind === 'volume' ? store.inspectVolume(entry) : store.inspectSnapshot(entry))) ?? notFound(kind, id);
    refuseEncrypted(entry);
    await store.refuseProtected(kind, entry);
    return { kind, store, entry, size: stored.estimated ? 0 : stored.size };
  }

  #sizeFor(range: CapacityRange, smallest: number, source: Source<Store> | undefined): number {
    const { sizes } = this.catalog.backend;
    const size = chooseSize(range, { ...sizes, fallback: source?.size ?? sizes.fallback });
    if (!source || size === 0 || size >= source.size) return size;
    // The source may be larger than its claim only because its file system needs that.
    if (source.size <= smallest && inRange(source.size, range)) return source.size;
    throw new CsiError('OUT_OF_RANGE', `capacity_range gives ${size} bytes, and the ${source.kind} has ${source.size}`);
  }
}

interface Creation<Stored> {
  inspect(entry: Entry): Promise<Stored | undefined>;
  /** Whether what exists is meant to be a copy, and is not known to be a whole one. */
  isCopy(entry: Entry): boolean;
  /** Adds to an entry that has nothing behind it what ceph-csi, if that began it, left out. */
  adopt?(entry: Entry): Promise<Entry>;
  /** Whether an unfinished entry was begun for this same request. */
  resumes(entry: Entry): boolean;
  plan(): Promise<Plan>;
}

async function findOrCreate<Stored>(
  kind: Kind,
  name: string,
  store: Store,
  call: Call,
  creation: Creation<Stored>,
): Promise<{ entry: Entry; stored: Stored; existed: boolean }> {
  const journal = store[`${kind}s`];
  let entry = await journal.find(name);
  if (entry) {
    call.lock(`${kind} ${entry.id}`, 'shared');
    const stored = await creation.inspect(entry);
    if (stored) {
      refuseEncrypted(entry);
      const state = (creation.isCopy(entry) && (await store.assessCopy?.(kind, entry))) || 'whole';
      if (state === 'whole') return { entry, stored, existed: true };
      if (state === 'damaged') throw notACopy(kind, entry);
    }
    const isForeign = !entry.unfinished && !entry.contentSource && !entry.blank;
    if (isForeign) entry = (await creation.adopt?.(entry)) ?? entry;
    const isBegun = entry.unfinished ?? (isForeign && entry.contentSource);
    if (!(isBegun && store.resumable && creation.resumes(entry))) {
      // The watches of a controller that was killed take half a minute to expire.
      await discard(kind, store, entry).catch((error: unknown) => {
        throw hasCode(error, 'EBUSY')
          ? new CsiError('ABORTED', `an earlier attempt lingers: ${toError(error).message}`)
          : error;
      });
      entry = undefined;
    }
  }

  try {
    const plan = await creation.plan();
    if (!entry) {
      entry = journal.draft(name, plan.prefix, plan.fields);
      await journal.reserve(entry);
    }
    entry = await journal.finish(entry, await plan.create(entry));
  } catch (error) {
    // Unlike the snapshotter and the kubelet, the provisioner takes this code for final too.
    const isLastCall = isFinal(error) || (kind === 'volume' && statusOf(error) === 'RESOURCE_EXHAUSTED');
    if (entry && isLastCall) {
      const leftover = entry.backingName;
      await discardOwn(kind, store, entry).catch((failure: unknown) => {
        call.log.warn({ leftover, error: toError(failure).message }, 'could not clean up; a retry will');
        // This code makes sure that there is one, even if the claim is deleted meanwhile.
        if (!isFinal(failure))
          throw new CsiError('ABORTED', `${toError(error).message}; ${leftover} is yet to be removed`);
      });
    }
    throw error;
  }
  return { entry, stored: (await creation.inspect(entry)) ?? notFound(kind, entry.id), existed: false };
}

async function discard(kind: Kind, store: Store, entry: Entry): Promise<void> {
  if ((await removeBacking(kind, store, entry)) !== 'kept') await store[`${kind}s`].remove(entry);
  await store[`${kind}s`].unlist(entry);
}

/** A controller that lost its leadership may fail late, after its successor has finished the entry and handed it out. */
async function discardOwn(kind: Kind, store: Store, entry: Entry): Promise<void> {
  const now = await store[`${kind}s`].read(entry.uuid);
  if (!now || (now.unfinished === entry.unfinished && now.imageId === entry.imageId)) await discard(kind, store, entry);
}

async function removeBacking(kind: Kind, store: Store, entry: Entry): Promise<'removed' | 'kept'> {
  if (kind === 'snapshot') return store.removeSnapshot(entry);
  await store.removeVolume(entry);
  return 'removed';
}

function refuseInTree(field: string, id: string): void {
  if (isInTree(id))
    throw invalid(field, 'is an in-tree volume (mig_), which has no journal entry and cannot be copied');
}

function parseSource(source: ContentSource | null): SourceName | undefined {
  if (!source) return undefined;
  if (source.snapshot?.snapshotId) return { kind: 'snapshot', id: source.snapshot.snapshotId };
  if (source.volume?.volumeId) return { kind: 'volume', id: source.volume.volumeId };
  throw invalid('volume_content_source', 'must name a snapshot or a volume');
}

function notACopy(kind: Kind, { requestName, backingName }: Entry): CsiError {
  const problem =
    kind === 'volume'
      ? 'has another volume_content_source or lacks the data of this one'
      : 'lacks the data of its volume';
  const remedy = `${backingName} may have been handed out, so it was left in place`;
  return new CsiError('ALREADY_EXISTS', `the ${kind} named ${requestName} exists, and ${problem}; ${remedy}`);
}

function checkSize({ requestName, backingSnapshot }: Entry, { size }: StoredVolume, range: CapacityRange): void {
  if (backingSnapshot || inRange(size, range)) return;
  const problem = `its size of ${size} bytes is outside capacity_range`;
  throw new CsiError('ALREADY_EXISTS', `the volume named ${requestName} exists, and ${problem}`);
}

function checkSource(
  { requestName, contentSource }: Entry,
  { copied }: StoredVolume,
  source: string | undefined,
): void {
  // ceph-csi does not record what a volume was copied from.
  if (contentSource ? contentSource === source : copied === (source !== undefined)) return;
  throw new CsiError('ALREADY_EXISTS', `the volume named ${requestName} exists, and has another volume_content_source`);
}
