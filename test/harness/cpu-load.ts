import { availableParallelism } from 'node:os';
import { start, stop } from './process.js';

/** Has every processor wanted by this many processes that never sleep, until the returned function is called. */
export function loadProcessors(processesEach: number) {
  const spinners = Array.from({ length: processesEach * availableParallelism() }, () =>
    start(['sh', '-c', 'while :; do :; done'], { stdio: 'ignore' }),
  );
  return async () => void (await Promise.all(spinners.map((spinner) => stop(spinner, 'SIGKILL'))));
}
