/**
 * The kernel's pages of one file, as a state machine with no I/O. The rules are those of docs/coherence.md.
 *
 * The kernel keeps every page that it reads or writes, whether or not the client may cache it. So each page is either
 * covered by the client's right to cache, and is dropped when that right goes, or it is in doubt from the moment that
 * it is filled, and is dropped before anything relies on it.
 */

/** Whole pages, from `start` up to `end`. */
export interface Range {
  readonly start: number;
  readonly end: number;
}

interface Held {
  /** Spans every page that the kernel may have. */
  readonly held: Range;
  /** Spans what has been read since the last write through the pages ended. */
  readonly read: Range | undefined;
}

export type PagesState =
  | { readonly name: 'none' }
  | ({ readonly name: 'covered' } & Held)
  /** The pages in `doubt` may be old, unless the file's data is still of `version`. */
  | ({ readonly name: 'doubtful'; readonly doubt: Range; readonly version: string | undefined } & Held);

export type PagesEvent =
  /** A read into pages begins. `version` is that of the file's data, if the client may not cache it. */
  | { name: 'reading'; range: Range; version: string | undefined }
  | { name: 'writing'; range: Range; covered: boolean }
  | { name: 'read' }
  | { name: 'written'; range: Range }
  /** The file is read or changed past the pages, or the kernel has put bytes into the wrong ones. */
  | { name: 'bypassed'; range: Range }
  /** Any page may be old, or dirty and wanted elsewhere. */
  | { name: 'lost' }
  /** A read is about to use the pages, and the file's data is of `version`. */
  | { name: 'checking'; version: string }
  | { name: 'barrier' };

/** `expire` asks for a `barrier` soon, for the sake of mappings and sendfile, which use pages without asking. */
export type PagesAction = { name: 'drop'; range: Range } | { name: 'expire' };
export type PagesStep = readonly [PagesState, PagesAction?];

/** The largest page of the supported processors. */
const PAGE = 64 * 1024;
export const WHOLE_FILE: Range = { start: 0, end: Infinity };
export const NO_PAGES: PagesState = { name: 'none' };
/** Of a node that the kernel had before we did. */
export const UNKNOWN_PAGES: PagesState = {
  name: 'doubtful',
  held: WHOLE_FILE,
  read: WHOLE_FILE,
  doubt: WHOLE_FILE,
  version: undefined,
};

export const pagesOf = (offset: number, length: number): Range => ({
  start: Math.floor(offset / PAGE) * PAGE,
  end: Math.ceil((offset + length) / PAGE) * PAGE,
});

const overlap = (a: Range | undefined, b: Range): boolean => a !== undefined && a.start < b.end && b.start < a.end;

const span = (a: Range | undefined, b: Range): Range =>
  a ? { start: Math.min(a.start, b.start), end: Math.max(a.end, b.end) } : b;

type Filled = Exclude<PagesState, { name: 'none' }>;

const fill = (state: PagesState, range: Range): Filled =>
  state.name === 'none'
    ? { name: 'covered', held: range, read: undefined }
    : { ...state, held: span(state.held, range) };

function doubt(state: Filled, range: Range, version: string | undefined): Filled {
  if (state.name === 'covered') return { ...state, name: 'doubtful', doubt: range, version };
  return { ...state, doubt: span(state.doubt, range), version: state.version === version ? version : undefined };
}

function dropDoubt(state: PagesState): PagesStep {
  if (state.name !== 'doubtful') return [state];
  const { held, read, doubt: range } = state;
  const all = range.start <= held.start && held.end <= range.end;
  return [all ? NO_PAGES : { name: 'covered', held, read }, { name: 'drop', range }];
}

const expiring = (state: PagesState): PagesStep => (state.name === 'doubtful' ? [state, { name: 'expire' }] : [state]);

export function stepPages(state: PagesState, event: PagesEvent): PagesStep {
  switch (event.name) {
    case 'reading': {
      const filled = fill(state, event.range);
      const next = { ...filled, read: span(filled.read, event.range) };
      return [event.version === undefined ? next : doubt(next, event.range, event.version)];
    }
    case 'writing':
      return [event.covered ? fill(state, event.range) : doubt(fill(state, event.range), event.range, undefined)];
    case 'read':
      return expiring(state);
    case 'written': {
      if (state.name === 'none') return [state];
      // The kernel unlocks a page before it sends the write. If the page was then dropped and read again, it is old.
      const next = overlap(state.read, event.range) ? doubt(state, event.range, undefined) : state;
      return expiring({ ...next, read: undefined });
    }
    case 'bypassed':
      return state.name !== 'none' && overlap(state.held, event.range)
        ? [state, { name: 'drop', range: event.range }]
        : [state];
    case 'lost':
      return state.name === 'none' ? [state] : [NO_PAGES, { name: 'drop', range: WHOLE_FILE }];
    case 'checking':
      return state.name === 'doubtful' && state.version === event.version ? [state] : dropDoubt(state);
    case 'barrier':
      return dropDoubt(state);
  }
}
