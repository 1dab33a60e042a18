/**
 * The kernel's names for one node, as a state machine with no I/O. The rules are those of docs/coherence.md.
 *
 * The kernel is granted no name that can change, so it asks at every step of a path and no name needs taking back. But
 * it keeps an expired name, and with it the node. That matters once the node is deleted: it must stay for as long as a
 * program uses it, which only the kernel knows, and no longer, or the MDS would never free its space.
 */

export interface Link {
  readonly parent: bigint;
  /** As latin1. */
  readonly name: string;
}

export type NamesState =
  /** `links` are the names that the kernel last learned to lead here. */
  | { readonly name: 'linked'; readonly links: readonly Link[] }
  /** The node has no name left in Ceph, and is pinned until the kernel forgets it. */
  | { readonly name: 'removed' };

export type NamesEvent =
  | { name: 'named'; link: Link }
  /** The kernel has dropped the name itself, or has learned that it leads elsewhere. */
  | { name: 'unnamed'; link: Link }
  /** The last link has gone. `inUse`: the kernel still has the node. */
  | { name: 'removed'; inUse: boolean }
  | { name: 'forgotten' };

/** `pin` also drops the links, which no longer exist, so that only real use keeps the node in the kernel. */
export type NamesAction = { name: 'pin'; drop: readonly Link[] } | { name: 'unpin' };
export type NamesStep = readonly [NamesState, NamesAction?];

export const NO_NAMES: NamesState = { name: 'linked', links: [] };

const isSame = (a: Link, b: Link): boolean => a.parent === b.parent && a.name === b.name;

export function stepNames(state: NamesState, event: NamesEvent): NamesStep {
  if (state.name === 'removed') return event.name === 'forgotten' ? [NO_NAMES, { name: 'unpin' }] : [state];
  const { links } = state;
  switch (event.name) {
    case 'named':
      return [links.some((link) => isSame(link, event.link)) ? state : { ...state, links: [...links, event.link] }];
    case 'unnamed':
      return [{ ...state, links: links.filter((link) => !isSame(link, event.link)) }];
    case 'removed':
      return event.inUse ? [{ name: 'removed' }, { name: 'pin', drop: links }] : [NO_NAMES];
    case 'forgotten':
      return [NO_NAMES];
  }
}
