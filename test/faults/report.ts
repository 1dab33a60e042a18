import type { Strike } from './campaign.js';
import { median, type UsageLog } from './usage.js';

function table(head: string[], rows: unknown[][]) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

const seconds = (ms: number) => (ms / 1000).toFixed(1);

export function describeStrike({ fault, target, pauses, errors }: Strike) {
  const longest = Math.max(0, ...Object.values(pauses));
  return [fault, target, longest > 0 && `pause ${seconds(longest)} s`, ...errors].filter(Boolean).join(', ');
}

/** The median and the longest pause of each volume under each fault, in seconds. */
export function pauseTable(strikes: Strike[], volumes: string[]) {
  const rows = [...new Set(strikes.map(({ fault }) => fault))].toSorted().map((name) => {
    const own = strikes.filter(({ fault }) => fault === name);
    const cells = volumes.map((volume) => {
      const pauses = own.flatMap((each) => each.pauses[volume] ?? []);
      return pauses.length > 0 ? `${seconds(median(pauses))} / ${seconds(Math.max(...pauses))}` : '';
    });
    return [name, own.length, own.filter(({ errors }) => errors.length > 0).length, ...cells];
  });
  return table(['Fault', 'Strikes', 'With errors', ...volumes], rows);
}

export function usageTable(usage: UsageLog) {
  const rows = usage
    .trends()
    .map((each) => [
      each.name,
      each.samples,
      each.mib.join(', '),
      each.peakMib,
      each.descriptors.join(', '),
      each.flat,
    ]);
  return table(['Process', 'Samples', 'MiB by thirds', 'Peak MiB', 'Descriptors by thirds', 'Flat'], rows);
}
