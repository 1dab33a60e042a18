import { Command } from 'commander';
import { tolerate } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import type { EngineClient, VolumeStatus } from '../engine/client.js';
import { stateDirectoryOption } from './engine.js';

const DEADLINE_MS = 5000;
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

const COLUMNS: Record<string, (volume: VolumeStatus) => string | undefined> = {
  VOLUME: ({ volumeId }) => volumeId,
  PVC: ({ labels }) => labels.pvc && [labels.namespace, labels.pvc].filter(Boolean).join('/'),
  DEVICE: ({ device, spec }) => (spec.kind === 'cephfs' ? spec.mountPoint : device),
  TRANSPORT: ({ transport }) => transport,
  SIZE: ({ size }) => (size === undefined ? undefined : formatSize(size)),
  STATE: ({ health, problem, refusedUser }) =>
    [health, refusedUser && `the key of client.${refusedUser} is refused`, problem].filter(Boolean).join(': '),
  SLOW: ({ slowRequests }) => slowRequests?.toString(),
};

export function statusCommand(): Command {
  return new Command('status')
    .description('list the volumes that are attached on this node')
    .addOption(stateDirectoryOption())
    .option('--json', 'print JSON')
    .action(async ({ stateDir, json }: { stateDir: string; json?: boolean }) => {
      const { EngineClient } = await import('../engine/client.js');
      const { volumes, unresponsiveWorkers } = await survey(new EngineClient(stateDir));
      if (json) process.stdout.write(`${JSON.stringify(volumes, undefined, 2)}\n`);
      else if (volumes.length > 0 || !unresponsiveWorkers) process.stdout.write(`${formatTable(volumes)}\n`);
      if (!unresponsiveWorkers) return;
      process.stderr.write(`cephlet: the volumes of workers that do not answer are missing (${unresponsiveWorkers})\n`);
      process.exitCode = 1;
    });
}

/** The list waits for every worker, even one that is restarting. The metrics do without those that are stuck. */
async function survey(engine: EngineClient): Promise<{ volumes: VolumeStatus[]; unresponsiveWorkers?: number }> {
  const deadline = (): CallOptions => ({ signal: AbortSignal.timeout(DEADLINE_MS) });
  const listed = await tolerate(engine.list(deadline()), 'ETIMEDOUT');
  if (listed) return { volumes: listed };
  const metrics = await engine.metrics(deadline());
  return { ...metrics, volumes: metrics.volumes.map((volume) => ({ ...volume, io: undefined })) };
}

function formatTable(volumes: readonly VolumeStatus[]): string {
  if (volumes.length === 0) return 'No volumes are attached.';
  const columns = Object.entries(COLUMNS).map(([title, cell]) => {
    const cells = [title, ...volumes.map((volume) => cell(volume) ?? '-')];
    const width = Math.max(...cells.map(({ length }) => length));
    return cells.map((text) => text.padEnd(width));
  });
  const row = (index: number): string => columns.map((cells) => cells[index]).join('  ');
  return Array.from({ length: volumes.length + 1 }, (_, index) => row(index).trimEnd()).join('\n');
}

function formatSize(bytes: number): string {
  const unit = UNITS.findLastIndex((_, index) => index === 0 || bytes >= 1024 ** index);
  return `${Number((bytes / 1024 ** unit).toFixed(1))} ${UNITS[unit]}`;
}
