/** Findings as text for a person, short however many daemons there are. */
import type { Check, Finding, Status } from './finding.js';

const LABELS: Record<Status, string> = { ok: 'ok', skipped: 'skip', warning: 'WARN', failed: 'FAIL' };
const DAEMONS: ReadonlySet<Check> = new Set(['mon', 'osd', 'mds']);
const MOST_LINES = 10;
const INDENT = ' '.repeat(14);

export function formatReport(findings: readonly Finding[]): string {
  const lines: string[] = [];
  for (const ofCheck of groupBy(findings, ({ check }) => check)) {
    // Findings with the same fix stand together, above it.
    const groups = groupBy(ofCheck, ({ status, fix, commands }) => JSON.stringify(fix ? [fix, commands] : status));
    lines.push(...groups.flatMap(formatGroup));
  }
  const count = (wanted: Status): number => findings.filter(({ status }) => status === wanted).length;
  const summary = `${count('ok')} ok, ${count('failed')} failed, ${count('warning')} with a warning, ${count('skipped')} skipped`;
  return [...lines, '', summary].join('\n');
}

function formatGroup(group: Finding[]): string[] {
  const { check, status, fix, commands = [] } = group[0]!;
  const isCrowd = DAEMONS.has(check) && group.length > MOST_LINES;
  if (isCrowd && status === 'ok')
    return [line(group[0]!, `${group.length} daemons on ${hostsOf(group).size} hosts authenticated`)];
  const shown = isCrowd ? group.slice(0, MOST_LINES) : group;
  return [
    ...shown.map((finding) => {
      const { subject, address, detail } = finding;
      return line(finding, `${subject}${address ? ` at ${address}` : ''}: ${detail}`);
    }),
    ...(isCrowd
      ? [`${INDENT}and ${group.length - MOST_LINES} more, which --json lists. By host: ${countByHost(group)}`]
      : []),
    ...(fix ? [`${INDENT}Fix: ${fix}`] : []),
    ...commands.map((command) => `${INDENT}  ${command}`),
  ];
}

function line({ status, check }: Finding, text: string): string {
  return `${LABELS[status].padEnd(6)}${check.padEnd(8)}${text}`;
}

const hostOf = ({ address }: Finding): string => address?.replace(/:\d+$/, '') ?? 'unknown';
const hostsOf = (findings: Finding[]): Set<string> => new Set(findings.map(hostOf));

function countByHost(findings: Finding[]): string {
  const hosts = groupBy(findings, hostOf).map((group) => `${hostOf(group[0]!)} (${group.length})`);
  const rest = hosts.length > MOST_LINES ? ` and ${hosts.length - MOST_LINES} more` : '';
  return hosts.slice(0, MOST_LINES).join(', ') + rest;
}

/** Map.groupBy, which Node 20 lacks. */
function groupBy(findings: readonly Finding[], keyOf: (finding: Finding) => string): Finding[][] {
  const groups = new Map<string, Finding[]>();
  for (const finding of findings) {
    const key = keyOf(finding);
    if (!groups.get(key)?.push(finding)) groups.set(key, [finding]);
  }
  return Array.from(groups.values());
}
