import { closeSync } from 'node:fs';
import { z } from 'zod';
import { MemoryBudget } from '../../ceph/cephfs/index.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import { abortFuse, findMount, unmount } from '../../linux/index.js';
import type { AttachmentContext, AttachmentKind, ClientLease } from '../attachment.js';
import { parse, type CephfsSpec } from '../protocol.js';
import { CephFsMount, FUSE_SUBTYPE, sourceOf, type MountHost } from './mount.js';

/** For all the mounts of a worker. */
const budget = new MemoryBudget();

/** By mount point, the sessions of mounts that died with their engine, for as long as an MDS may keep one. */
const deadSessions = new Map<string, string>();
const DEAD_SESSION_MS = 600_000;

const savedStateSchema = z.object({
  connection: z.object({ canResend: z.boolean(), canExpireEntries: z.boolean() }),
  session: z.string().optional(),
  waits: z.array(z.string()).optional(),
});

/** A client of its own: an MDS keeps one session for each, and an eviction blocklists the whole client. */
function connect(context: AttachmentContext, { signal }: CallOptions): Promise<ClientLease> {
  return context.connect({ group: `cephfs ${context.volumeId}`, signal });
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

export const cephfsKind: AttachmentKind<CephfsSpec> = {
  start: (spec, context, options) =>
    CephFsMount.start(spec, hostOf(context), { ...options, deadSession: deadSessions.get(spec.mountPoint) }),

  prepare: (_spec, context, options) => connect(context, options),

  async resume(spec, context, { state, descriptors }) {
    try {
      return CephFsMount.resume(spec, hostOf(context), parse(savedStateSchema, state, 'the saved mount'), descriptors);
    } catch (error) {
      for (const descriptor of descriptors) closeSync(descriptor);
      throw error;
    }
  },

  /**
   * The kernel does this itself once nobody has the connection open. But a killed worker's thread keeps it while it is
   * in an invalidation, which waits for a caller's lock, and that caller for an answer. Neither can even be killed.
   */
  async sever(spec) {
    const mount = await findMount(spec.mountPoint);
    if (mount?.type === `fuse.${FUSE_SUBTYPE}` && mount.source === sourceOf(spec)) await abortFuse(spec.mountPoint);
  },

  async discard({ mountPoint }, state) {
    const session = savedStateSchema.safeParse(state).data?.session;
    if (session) {
      deadSessions.set(mountPoint, session);
      setTimeout(
        () => deadSessions.get(mountPoint) === session && deadSessions.delete(mountPoint),
        DEAD_SESSION_MS,
      ).unref();
    }
    if ((await findMount(mountPoint))?.type === `fuse.${FUSE_SUBTYPE}`) await unmount(mountPoint, { lazy: true });
  },
};
