import { z } from 'zod';
import type { Predecessor } from '../attachment.js';
import { parse } from '../control/protocol.js';
import type { Frontend, FrontendHost, FrontendKind } from './frontend.js';
import { loopFrontend, loopStateSchema } from './loop-frontend.js';
import { nbdFrontend, nbdStateSchema } from './nbd-frontend.js';

const frontendSchema = z.discriminatedUnion('transport', [nbdStateSchema, loopStateSchema]);
export type FrontendState = z.infer<typeof frontendSchema>;

const stateSchema = z.object({
  /** An image is opened again by its id, since its name may have passed to another. */
  imageId: z.string(),
  /** So is its pool. The first release saved none. */
  poolId: z.int().optional(),
  /** Saved before the kernel is told, so that a successor takes every request that the kernel may send. */
  size: z.int().nonnegative(),
  frontend: frontendSchema.optional(),
  /** Set from when a client sees itself blocklisted until its successor has shown that the volume is still ours. */
  doubt: z.object({ heldLock: z.boolean() }).optional(),
  /** The client that last stopped for a handover, and when it was last known to have its watch, in seconds since boot. */
  lastWatch: z.object({ client: z.string(), uptime: z.number() }).optional(),
  /** Why the volume must never be written again. */
  fenced: z.string().optional(),
});
export type BlockState = z.infer<typeof stateSchema>;

export const parseState = (state: unknown): BlockState => parse(stateSchema, state, "a block volume's saved state");

const FRONTENDS = { nbd: nbdFrontend, loop: loopFrontend };
const kindOf = (state: FrontendState): FrontendKind<FrontendState> => FRONTENDS[state.transport];

export function resumeFrontend(
  state: FrontendState,
  host: FrontendHost<FrontendState>,
  predecessor: Predecessor,
): Promise<Frontend> {
  return kindOf(state).resume(state, host, predecessor);
}

export async function discardFrontend(state: FrontendState | undefined): Promise<void> {
  if (state) await kindOf(state).discard(state);
}
