/** What a writer was told, and so what its volume must hold. writer.py makes the entries and the blocks. */
import { closeSync, openSync, readSync } from 'node:fs';

export const BLOCK_BYTES = 4096;
const LABEL_BYTES = 128;

/** What a block holds when it is not the block of any write. */
const BLANK = 0;
const GARBAGE = -1;

export type Entry =
  | { event: 'try'; sequence: number; file: string; start: number; count: number }
  | { event: 'claim'; sequence: number; file: string; index: number; value: number }
  | { event: 'garbled'; file: string; index: number }
  | { event: 'ack'; sequence: number; lane: string; ms: number }
  | { event: 'fail'; lane: string; code: string }
  | { event: 'saw'; file: string; start: number; found: number[] };

type Write = Entry & { event: 'try' };

/** Takes one writer's entries, and then the files that it wrote. */
export interface Judge {
  readonly violations: string[];
  readonly acknowledged: number;
  readonly lastSequence: number;
  readonly files: string[];
  apply(entry: Entry): void;
  check(file: string, content: Buffer): void;
}

/** A block says which write made it, and where it belongs. */
export function blockOf(volume: string, file: string, index: number, sequence: number) {
  return Buffer.alloc(BLOCK_BYTES, `${sequence} ${volume} ${file} ${index}`.padEnd(LABEL_BYTES));
}

const describe = (sequence: number) => ({ [BLANK]: 'nothing', [GARBAGE]: 'garbage' })[sequence] ?? `write ${sequence}`;

/**
 * A block must hold its last acknowledged write, or one that was tried since. So an old write that lands late is a
 * violation too, even if it was never acknowledged.
 */
export class Model implements Judge {
  readonly violations: string[] = [];
  acknowledged = 0;
  lastSequence = 0;
  /** By file and block: the acknowledged write, and then the later tries. */
  readonly #allowed = new Map<string, number[][]>();
  readonly #unanswered = new Map<number, Write>();

  constructor(private readonly volume: string) {}

  get files() {
    return [...this.#allowed.keys()];
  }

  apply(entry: Entry) {
    if (entry.event === 'try') {
      this.lastSequence = Math.max(this.lastSequence, entry.sequence);
      this.#unanswered.set(entry.sequence, entry);
      this.#change(entry, (allowed) => [...allowed, entry.sequence]);
    } else if (entry.event === 'ack') {
      this.#change(this.#unanswered.get(entry.sequence)!, () => [entry.sequence]);
      this.#unanswered.delete(entry.sequence);
      this.acknowledged++;
    } else if (entry.event === 'saw') {
      for (const [offset, found] of entry.found.entries()) this.#judge(entry.file, entry.start + offset, found);
    }
  }

  /** Judges a whole file. One that is missing is empty. */
  check(file: string, content: Buffer) {
    const blocks = Math.max(this.#allowed.get(file)?.length ?? 0, content.length / BLOCK_BYTES);
    for (let index = 0; index < blocks; index++) {
      const data = content.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);
      const sequence = parseInt(data.toString('latin1', 0, LABEL_BYTES), 10);
      if (data.equals(Buffer.alloc(data.length))) this.#judge(file, index, BLANK);
      else this.#judge(file, index, data.equals(blockOf(this.volume, file, index, sequence)) ? sequence : GARBAGE);
    }
  }

  #change({ file, start, count }: Write, next: (allowed: number[]) => number[]) {
    const blocks = this.#allowed.get(file) ?? [];
    for (let index = start; index < start + count; index++) blocks[index] = next(blocks[index] ?? [BLANK]);
    this.#allowed.set(file, blocks);
  }

  #judge(file: string, index: number, found: number) {
    const allowed = this.#allowed.get(file)?.[index] ?? [BLANK];
    if (allowed.includes(found)) return;
    this.violations.push(
      `${this.volume}: block ${index} of ${file} holds ${describe(found)}, not ${describe(allowed[0])}`,
    );
  }
}

/** Reads a journal while it grows. */
export class JournalReader {
  readonly #buffer = Buffer.alloc(2 ** 16);
  #position = 0;

  constructor(readonly path: string) {}

  /** The entries that are new since the last call. */
  *read(): Generator<Entry> {
    const file = openSync(this.path, 'a+');
    try {
      for (;;) {
        const text = this.#buffer.toString('latin1', 0, readSync(file, this.#buffer, { position: this.#position }));
        const end = text.lastIndexOf('\n');
        if (end < 0) return;
        this.#position += end + 1;
        for (const line of text.slice(0, end).split('\n')) yield JSON.parse(line);
      }
    } finally {
      closeSync(file);
    }
  }
}
