/**
 * Whether a block volume's new client may go on where the old one stopped. That includes making the old one's unfinished
 * writes again, whether our own device holds them or the kernel sends them anew. The evidence is all in the cluster, so
 * no doubt dies with a process. There is no I/O here.
 */
import type { Presence } from '../writers/succession.js';
import type { PreviousWriter } from '../writers/writer-record.js';

/** What this node itself knows of the previous client. */
export interface Recollection {
  /** Set if the client saw itself blocklisted. The blocklist's entry may have gone since. */
  blocklisted: { heldLock: boolean } | undefined;
  /** It had its watch for a handover so recently that nobody can have taken it for dead, and gave it up by itself. */
  justHandedOver: boolean;
  /** This worker has just blocklisted it for a neighbouring volume, and it still had its watch then. */
  fencedByUs: boolean;
  /** The volume had its watch when a handover began. The first release gives up watch and lock, and leaves no word of it. */
  watchedBeforeHandover: boolean;
}

export type OwnershipCheck =
  | { name: 'fenced'; reason: string }
  | {
      name: 'prove';
      /** RBD's exclusive lock must still name one of our earlier clients. */
      lock: boolean;
      /** No other client may be watching the image. */
      watchers: 'always' | 'without-lock' | 'never';
    };

/** An OSD ends a blocklisted client's watch, so a watch that still stands shows that nobody fenced its client. */
export function presenceOf({ entry, presence }: PreviousWriter, known: Recollection): Presence {
  if (known.fencedByUs) return 'watching';
  if (known.blocklisted) return 'blocklisted';
  const isOfFirstRelease = entry.heldLock === undefined;
  // A shared writer that fails to stop leaves its watch standing.
  const leftInOrder =
    (known.justHandedOver && (entry.stopped || !entry.shared)) || (isOfFirstRelease && known.watchedBeforeHandover);
  return presence === 'silent' && leftInOrder ? 'watching' : presence;
}

export function checkOwnership(previous: PreviousWriter, known: Recollection): OwnershipCheck {
  const { entry, others } = previous;
  const presence = presenceOf(previous, known);
  if (entry.shared) {
    // A writer that shares an image has a client of its own, and the others' writes leave no trace to look for.
    if (presence === 'blocklisted') return { name: 'fenced', reason: 'was blocklisted' };
    if (presence === 'silent' && (others.length > 0 || entry.missedWriter)) {
      return { name: 'fenced', reason: 'lost its watch while other nodes wrote, and may have been fenced' };
    }
    return { name: 'prove', lock: false, watchers: presence === 'silent' ? 'always' : 'never' };
  }
  // The first release did not record the lock, but took it from the start.
  const heldLock = entry.heldLock ?? known.blocklisted?.heldLock ?? presence !== 'watching';
  const watchers = ({ watching: 'never', silent: 'without-lock', blocklisted: 'always' } as const)[presence];
  return { name: 'prove', lock: heldLock && !entry.stopped, watchers };
}
