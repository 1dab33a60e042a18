import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

type Defer = (undo: () => unknown) => void;

/** Runs `body` with a scratch directory, then all that it deferred, last first: after a failure or an interrupt too. */
export async function withCleanup(body: (directory: string, defer: Defer) => Promise<void>) {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-e2e-'));
  const undos: (() => unknown)[] = [() => rm(directory, { recursive: true })];
  const interrupted = new Promise<void>((_, reject) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(`interrupted by ${signal}`));
  });
  const report = (error: unknown) => {
    console.error(error);
    process.exitCode = 1;
  };
  await Promise.race([body(directory, (undo) => undos.push(undo)), interrupted]).catch(report);
  while (undos.length > 0) await Promise.resolve().then(undos.pop()).catch(report);
  process.exit();
}
