import { closeSync } from 'node:fs';
import { z } from 'zod';
import { MemoryBudget } from '../../ceph/cephfs/index.js';
import { findMount, unmount } from '../../linux/index.js';
import type { AttachmentContext, AttachmentKind } from '../attachment.js';
import { parse, type CephfsSpec } from '../protocol.js';
import { CephFsMount, FUSE_SUBTYPE, type MountHost } from './mount.js';

/** For all the mounts of a worker. */
const budget = new MemoryBudget();

const savedStateSchema = z.object({
  connection: z.object({ canResend: z.boolean(), canExpireEntries: z.boolean() }),
  waits: z.array(z.string()).optional(),
});

function hostOf(context: AttachmentContext): MountHost {
  const { volumeId, stateDirectory, log } = context;
  return {
    // A client of its own: an MDS keeps one session for each, and an eviction blocklists the whole client.
    connect: ({ signal }) => context.connect({ group: `cephfs ${volumeId}`, signal }),
    save: (state, descriptors) => context.save(state, descriptors),
    stateDirectory,
    budget,
    metadata: { volume_id: volumeId },
    guardsQuota: true,
    log,
  };
}

export const cephfsKind: AttachmentKind<CephfsSpec> = {
  start: (spec, context, options) => CephFsMount.start(spec, hostOf(context), options),

  async resume(spec, context, { state, descriptors }) {
    try {
      return CephFsMount.resume(spec, hostOf(context), parse(savedStateSchema, state, 'the saved mount'), descriptors);
    } catch (error) {
      for (const descriptor of descriptors) closeSync(descriptor);
      throw error;
    }
  },

  async discard({ mountPoint }) {
    if ((await findMount(mountPoint))?.type === `fuse.${FUSE_SUBTYPE}`) await unmount(mountPoint, { lazy: true });
  },
};
