import { closeSync } from 'node:fs';
import { CephError } from '../../ceph/support/errors.js';
import type { AttachmentKind } from '../attachment.js';
import type { BlockSpec } from '../protocol.js';
import { BlockAttachment } from './block-attachment.js';
import { discardFrontend, parseState } from './saved-state.js';

/** An RBD image as a block device. */
export const blockKind: AttachmentKind<BlockSpec> = {
  async start(spec, context, options) {
    if (spec.snapshot !== undefined && spec.access !== 'read-only') {
      throw new CephError('EINVAL', `snapshot ${spec.snapshot} can only be attached read-only`);
    }
    return BlockAttachment.start(spec, context, options);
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
