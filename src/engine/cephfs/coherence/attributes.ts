/**
 * The kernel's copy of one node's attributes, as a state machine with no I/O. The rules are those of docs/coherence.md.
 *
 * Two things are tracked. A grant lets the kernel use its copy without asking, and is voided when a capability goes.
 * And the copy itself may be old even after we have sent a newer one, because the kernel discards a reply whose node
 * was touched meanwhile, and then reads, seeks and checks permissions by what it had. Only a reload ends that doubt.
 */
import type { ReloadWay } from '../../../fuse/index.js';

export interface Owner {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
}

/**
 * - `none`: the kernel asks before every use.
 * - `granted`: it may not ask. It certainly has the node, so a notification also voids the replies on their way.
 * - `lapsing`: granted, but the kernel has since forgotten the node at least once.
 */
export type Grant = 'none' | 'granted' | 'lapsing';

export type Size =
  /** Since the kernel took its size in, only the kernel's own requests have changed the file's. */
  | { readonly name: 'current' }
  /** Another client may have changed it. The kernel has most likely been given `likely`. */
  | { readonly name: 'doubtful'; readonly likely: number | undefined };

/** A reload under way, and what will be true of the kernel's copy when it ends. */
export interface Reload {
  readonly size: Size;
  readonly owner: Owner | undefined;
  /** A notification of ours may have made the kernel discard the answer. */
  readonly voided: boolean;
}

export interface AttributesState {
  readonly grant: Grant;
  readonly size: Size;
  /** What the kernel has. Undefined if it has been sent a change that it may have discarded. */
  readonly owner: Owner | undefined;
  /** False if `owner` rests on a reload that a write may have voided. */
  readonly ownerCertain: boolean;
  readonly reloads: Readonly<Partial<Record<ReloadWay, Reload | undefined>>>;
}

/** The kernel always takes in the reply to a change (`setattr`, `create`, `link`), so none can void it. */
export type Reply = 'getattr' | 'lookup' | 'change';

export type AttributesEvent =
  /** `covered`: the client will hear of any change, and no read needs to ask first. */
  | { name: 'answering'; reply: Reply; size: number; owner: Owner; covered: boolean }
  | { name: 'lost'; size: boolean }
  /** Something besides the loss of a capability has voided the replies on their way. */
  | { name: 'notified' }
  | { name: 'wrote'; end: number }
  /** The kernel has asked for these itself, and will have them before the call returns. */
  | { name: 'changed'; owner: Partial<Owner> }
  /** A reply has gone out that nothing can void: it had no grant to take back, and the node takes no writes. */
  | { name: 'delivered'; owner: Owner }
  | { name: 'forgotten' }
  /** `sizeCovered`: the client holds the size, and no write can cross this reload. Otherwise the next barrier needs its own. */
  | { name: 'reloading'; way: ReloadWay; size: number; owner: Owner; sizeCovered: boolean }
  /** `exact`: no write can have crossed it. */
  | { name: 'reloaded'; way: ReloadWay; done: boolean; exact: boolean };

export type AttributesAction = 'grant' | 'invalidate';
export type AttributesStep = readonly [AttributesState, AttributesAction?];

const CURRENT: Size = { name: 'current' };
const UNKNOWN: Size = { name: 'doubtful', likely: undefined };
const NO_RELOADS = {};

const sameOwner = (a: Owner | undefined, b: Owner): boolean => a?.mode === b.mode && a.uid === b.uid && a.gid === b.gid;

/** A node that the kernel does not have yet starts with the attributes of the reply that names it. */
export function firstAttributes(owner: Owner, isNewAndCovered: boolean): AttributesState {
  return { grant: 'none', size: isNewAndCovered ? CURRENT : UNKNOWN, owner, ownerCertain: true, reloads: NO_RELOADS };
}

export const likelyLacksOwner = (state: AttributesState, owner: Owner): boolean => !sameOwner(state.owner, owner);

export const mayLackOwner = (state: AttributesState, owner: Owner): boolean =>
  !state.ownerCertain || likelyLacksOwner(state, owner);

export const likelyLacksSize = ({ size }: AttributesState, now: number): boolean =>
  size.name === 'doubtful' && size.likely !== now;

function eachReload(state: AttributesState, change: (reload: Reload) => Reload): AttributesState['reloads'] {
  const { setattr, getattr } = state.reloads;
  return (setattr ?? getattr)
    ? { setattr: setattr && change(setattr), getattr: getattr && change(getattr) }
    : NO_RELOADS;
}

/** Ends the grant. `always` also voids the replies that carry none. */
function invalidate(state: AttributesState, always = false): AttributesStep {
  if (state.grant === 'none' && !always) return [state];
  return [{ ...state, grant: 'none', reloads: eachReload(state, voided) }, 'invalidate'];
}

const voided = (reload: Reload): Reload => ({ ...reload, voided: true });

const afterOffering = (size: Size, offered: number): Size =>
  size.name === 'doubtful' && size.likely !== offered ? UNKNOWN : size;

const afterWriting = (size: Size, end: number): Size =>
  size.name === 'doubtful' && size.likely !== undefined && end > size.likely ? { ...size, likely: end } : size;

function doubtSize(state: AttributesState): AttributesState {
  const doubt = (size: Size): Size => (size.name === 'current' ? UNKNOWN : size);
  const reloads = eachReload(state, (reload) => ({ ...reload, size: doubt(reload.size) }));
  return { ...state, size: doubt(state.size), reloads };
}

function answer(state: AttributesState, event: Extract<AttributesEvent, { name: 'answering' }>): AttributesStep {
  const { reply } = event;
  const size = afterOffering(state.size, event.size);
  const keep = (old: Owner | undefined): Owner | undefined => (sameOwner(old, event.owner) ? old : undefined);
  const owner = keep(state.owner);
  const reloads = eachReload(state, (reload) => ({
    ...reload,
    size: afterOffering(reload.size, event.size),
    owner: keep(reload.owner),
  }));
  // Only a getattr proves that the kernel has the node, and that it has dropped the ACLs which it had cached.
  const canBeVoided = reply === 'getattr' || (reply === 'lookup' && state.grant === 'granted');
  // Taking a grant back would void the replies that the kernel still needs.
  const grants = event.covered && canBeVoided && owner !== undefined && reloads.getattr === undefined;
  const next = { ...state, grant: grants ? 'granted' : state.grant, size, owner, reloads } as const;
  return grants ? [next, 'grant'] : [next];
}

function endReload(
  state: AttributesState,
  { way, done, exact }: Extract<AttributesEvent, { name: 'reloaded' }>,
): AttributesState {
  const reload = state.reloads[way];
  const rest = { ...state, reloads: { ...state.reloads, [way]: undefined } };
  if (!reload || !done || (reload.voided && way === 'getattr')) return rest;
  const ownerCertain =
    exact || (state.ownerCertain && reload.owner !== undefined && sameOwner(state.owner, reload.owner));
  return { ...rest, owner: reload.owner, ownerCertain, size: reload.size };
}

export function stepAttributes(state: AttributesState, event: AttributesEvent): AttributesStep {
  switch (event.name) {
    case 'answering':
      return answer(state, event);
    case 'lost':
      return invalidate(event.size ? doubtSize(state) : state);
    case 'notified':
      return invalidate({ ...state, reloads: eachReload(state, voided) });
    case 'wrote':
      return [state.size.name === 'current' ? state : { ...state, size: afterWriting(state.size, event.end) }];
    case 'changed':
      // Until then it may have a value that is older than another client's, so the next barrier waits for the call.
      return [{ ...doubtSize(state), owner: state.owner && { ...state.owner, ...event.owner } }];
    case 'delivered':
      return [state.owner ? state : { ...state, owner: event.owner }];
    case 'forgotten':
      return [state.grant === 'granted' ? { ...state, grant: 'lapsing' } : state];
    case 'reloading': {
      const size: Size = event.sizeCovered ? CURRENT : { name: 'doubtful', likely: event.size };
      // An older reply that took effect during a getattr would void it, so those are voided first.
      const [before, action] = event.way === 'getattr' ? invalidate(state, true) : [state];
      const next = {
        ...before,
        reloads: { ...before.reloads, [event.way]: { size, owner: event.owner, voided: false } },
      };
      return action ? [next, action] : [next];
    }
    case 'reloaded':
      return [endReload(state, event)];
  }
}
