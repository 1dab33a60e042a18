/** `warning`: volumes work, but less well or less safely. `skipped`: something that the check needs is missing. */
export type Status = 'ok' | 'warning' | 'failed' | 'skipped';

/** In the order of the report. */
export const CHECKS = ['config', 'key', 'mon', 'osd', 'mgr', 'mds', 'caps', 'pool', 'fs', 'node'] as const;
export type Check = (typeof CHECKS)[number];

export interface Remedy {
  fix: string;
  /** Shell commands that carry the fix out, in order. */
  commands?: string[] | undefined;
}

/** The outcome of one check of one thing. `--json` prints these as they are. */
export interface Finding extends Partial<Remedy> {
  check: Check;
  /** Such as `osd.3`, or a pool's name. */
  subject: string;
  /** A daemon's `host:port`. */
  address?: string | undefined;
  status: Status;
  /** What was found; for a failure, its cause. */
  detail: string;
}

/** The findings that one thing can get. A problem cannot be stated without its fix. */
export interface Verdicts {
  ok(detail: string): Finding;
  skipped(detail: string): Finding;
  warning(cause: string, remedy: Remedy): Finding;
  failed(cause: string, remedy: Remedy): Finding;
}

export function about(check: Check, subject: string, address?: string): Verdicts {
  const verdict =
    (status: Status) =>
    (detail: string, remedy?: Remedy): Finding => ({ check, subject, address, status, detail, ...remedy });
  return { ok: verdict('ok'), skipped: verdict('skipped'), warning: verdict('warning'), failed: verdict('failed') };
}

/** For a failure that volumes can live with. */
export function softened(finding: Finding): Finding {
  return finding.status === 'failed' ? { ...finding, status: 'warning' } : finding;
}

/** A command that a person can paste into a shell. */
export function commandLine(...words: string[]): string {
  return words.map((word) => (/^[\w./=:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)).join(' ');
}
