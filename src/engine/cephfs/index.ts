import { closeSync } from 'node:fs';
import { z } from 'zod';
import { MemoryBudget } from '../../ceph/cephfs/index.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import { abortFuse, findMount, unmount } from '../../linux/index.js';
import type { AttachmentContext, AttachmentKind, ClientLease } from '../attachment.js';
import { parse, type CephfsSpec } from '../control/protocol.js';
import { CephFsMount, type MountHost } from './mount.js';
import { isCephfsMount } from './mount-options.js';
import { needsSingleWriter, SingleWriterMount, type MountSite } from './writer/single-writer-mount.js';
import { guardStateSchema } from './writer/writer-guard.js';

/** For all the mounts of a worker. */
const budget = new MemoryBudget();

/** By mount point, the sessions of mounts that died with their engine, for as long as an MDS may keep one. */
const deadSessions = new Map<string, string>();
const DEAD_SESSION_MS = 600_000;

const mountSerials = new WeakMap<AttachmentContext, number>();
let lastSerial = 0;

const savedStateSchema = z.object({
  connection: z.object({
    canResend: z.boolean(),
    canExpireEntries: z.boolean(),
    enforcesAcls: z.boolean().optional(),
    pidNamespace: z.string().optional(),
  }),
  fsId: z.int().optional(),
  session: z.string().optional(),
  waits: z.array(z.string()).optional(),
  writer: guardStateSchema.optional(),
});

/**
 * A client of its own: an MDS keeps one session for each, and an eviction blocklists the whole client. Nor is it that of an
 * earlier mount of the volume, which may still be ending its session.
 */
function connect(context: AttachmentContext, { signal }: CallOptions): Promise<ClientLease> {
  return context.connect({ group: `cephfs ${context.volumeId} ${mountSerials.get(context) ?? 'resumed'}`, signal });
}

function hostOf(context: AttachmentContext): MountHost {
  const { volumeId, stateDirectory, log } = context;
  return {
    connect: (options) => connect(context, options),
    save: (state, descriptors) => context.save(state, descriptors),
    stateDirectory,
    budget,
    metadata: { volume_id: volumeId },
    guardsQuota: true,
    log,
  };
}

function siteOf(spec: CephfsSpec, context: AttachmentContext): MountSite {
  return {
    spec,
    context,
    host: hostOf(context),
    connect: (options) => connect(context, options),
    sever: () => sever(spec),
    unmount: () => unmountDead(spec),
  };
}

/**
 * The kernel does this itself once nobody has the connection open. But a killed worker's thread keeps it while it is
 * in an invalidation, which waits for a caller's lock, and that caller for an answer. Neither can even be killed.
 */
async function sever(spec: CephfsSpec): Promise<void> {
  if (isCephfsMount(await findMount(spec.mountPoint), spec)) await abortFuse(spec.mountPoint);
}

async function unmountDead({ mountPoint }: CephfsSpec): Promise<void> {
  if (isCephfsMount(await findMount(mountPoint))) await unmount(mountPoint, { lazy: true });
}

export const cephfsKind: AttachmentKind<CephfsSpec> = {
  start(spec, context, options) {
    mountSerials.set(context, ++lastSerial);
    const start = (host: MountHost): Promise<CephFsMount> =>
      CephFsMount.start(spec, host, { ...options, deadSession: deadSessions.get(spec.mountPoint) });
    if (!needsSingleWriter(spec)) return start(hostOf(context));
    return SingleWriterMount.start(siteOf(spec, context), options, start);
  },

  prepare: (_spec, context, options) => connect(context, options),

  async resume(spec, context, { state, descriptors }) {
    try {
      const saved = parse(savedStateSchema, state, 'the saved mount');
      const resume = (host: MountHost): CephFsMount => CephFsMount.resume(spec, host, saved, descriptors);
      if (!needsSingleWriter(spec)) return resume(hostOf(context));
      return SingleWriterMount.resume(siteOf(spec, context), saved, descriptors, resume);
    } catch (error) {
      for (const descriptor of descriptors) closeSync(descriptor);
      throw error;
    }
  },

  sever,

  async discard(spec, state) {
    const { mountPoint } = spec;
    const session = savedStateSchema.safeParse(state).data?.session;
    if (session) {
      deadSessions.set(mountPoint, session);
      setTimeout(
        () => deadSessions.get(mountPoint) === session && deadSessions.delete(mountPoint),
        DEAD_SESSION_MS,
      ).unref();
    }
    await unmountDead(spec);
  },
};
