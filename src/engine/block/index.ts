import { closeSync } from 'node:fs';
import { CephError } from '../../ceph/support/errors.js';
import type { AttachmentKind } from '../attachment.js';
import type { BlockSpec } from '../control/protocol.js';
import { BlockAttachment } from './block-attachment.js';
import { discardFrontend, parseState } from './saved-state.js';
import { connectFor, prepareLease } from './image-lease.js';

/** An RBD image as a block device. */
export const blockKind: AttachmentKind<BlockSpec> = {
  async start(spec, context, options) {
    if (spec.snapshot !== undefined && spec.access !== 'read-only') {
      throw new CephError('EINVAL', `snapshot ${spec.snapshot} can only be attached read-only`);
    }
    return BlockAttachment.start(spec, context, options);
  },

  /** Reading the header opens the connection to its OSD, and compiles much of the code that a resume runs. */
  async prepare(spec, context, { signal }) {
    const lease = await connectFor(spec, context, { signal });
    try {
      await prepareLease(spec, context, lease, { signal });
      return lease;
    } catch (error) {
      await lease.release();
      throw error;
    }
  },

  async resume(spec, context, predecessor) {
    let state;
    try {
      state = parseState(predecessor.state);
    } catch (error) {
      for (const descriptor of predecessor.descriptors) closeSync(descriptor);
      throw error;
    }
    return BlockAttachment.resume(spec, context, state, predecessor);
  },

  async discard(_spec, state) {
    if (state !== undefined) await discardFrontend(parseState(state).frontend);
  },
};
