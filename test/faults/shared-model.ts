/** What the writers on two mounts of one volume were told, and so what their two files must hold. */
import type { Entry, Judge } from './journal.js';

export const RECORD_BYTES = 128;

export const SHARED_LOG = 'shared-log';
export const COUNTERS = 'counters';

type Claim = Entry & { event: 'claim' };

/** A record says who wrote it, where it belongs, and for a counter its value. */
export function recordOf(writer: string, { sequence, index, value }: Omit<Claim, 'event' | 'file'>) {
  return `${value} ${index} ${sequence} ${writer}`.padEnd(RECORD_BYTES - 1).concat('\n');
}

/** What all the writers of a volume have noted. */
export class SharedHistory {
  /** By file: every record that anyone tried to write. */
  readonly tried = { [SHARED_LOG]: new Set<string>(), [COUNTERS]: new Set<string>() };
  /** The record that was acknowledged for each place in the log, and for each value of each counter. */
  readonly granted = new Map<string, string>();
}

/**
 * One writer's part. Under a lock it claims the end of the log, or a counter's next value. If two acknowledged writes
 * made one claim, the second did not see the first. That holds in whichever order the writers' journals are read.
 */
export class SharedModel implements Judge {
  readonly violations: string[] = [];
  readonly files = [SHARED_LOG, COUNTERS];
  lastSequence = 0;
  readonly #unanswered = new Map<number, Claim>();
  readonly #acknowledged: Claim[] = [];

  constructor(
    private readonly writer: string,
    private readonly history: SharedHistory,
  ) {}

  get acknowledged() {
    return this.#acknowledged.length;
  }

  apply(entry: Entry) {
    if (entry.event === 'claim') {
      this.lastSequence = Math.max(this.lastSequence, entry.sequence);
      this.#unanswered.set(entry.sequence, entry);
      this.history.tried[entry.file].add(recordOf(this.writer, entry));
    } else if (entry.event === 'ack') {
      this.#grant(this.#unanswered.get(entry.sequence)!);
      this.#unanswered.delete(entry.sequence);
    } else if (entry.event === 'garbled') {
      this.#object(entry, 'was garbage under the lock');
    }
  }

  /** Call it once every writer's journal has been applied. */
  check(file: string, content: Buffer) {
    const recordAt = (index: number) => content.toString('latin1', index * RECORD_BYTES, (index + 1) * RECORD_BYTES);
    for (let index = 0; index * RECORD_BYTES < content.length; index++) {
      const record = recordAt(index);
      const belongs = this.history.tried[file].has(record) && record.split(' ')[1] === `${index}`;
      // A write that was never acknowledged may leave a hole.
      if (!belongs && record !== '\0'.repeat(RECORD_BYTES)) this.#object({ file, index }, 'is garbage');
    }
    for (const claim of this.#acknowledged.filter((each) => each.file === file)) {
      const found = recordAt(claim.index);
      if (found === recordOf(this.writer, claim) || parseInt(found, 10) > claim.value) continue;
      this.#object(claim, `has lost write ${claim.sequence}`);
    }
  }

  #grant(claim: Claim) {
    const place = `${claim.file} ${claim.index} ${claim.value}`;
    const earlier = this.history.granted.get(place);
    if (earlier) this.#object(claim, `was given both to write ${claim.sequence} and to "${earlier.trim()}"`);
    this.history.granted.set(place, recordOf(this.writer, claim));
    this.#acknowledged.push(claim);
  }

  #object({ file, index }: { file: string; index: number }, what: string) {
    this.violations.push(`${this.writer}: record ${index} of ${file} ${what}`);
  }
}
