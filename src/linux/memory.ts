import { constants, PerformanceObserver, type NodeGCPerformanceDetail, type PerformanceEntry } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { addon } from './addon.js';

/** Above what V8 lets large buffers take between two young-generation collections. */
const KEPT_BYTES = 64 * 2 ** 20;
const QUICK_SUCCESSION_MS = 1000;

type Collection = PerformanceEntry & { detail: NodeGCPerformanceDetail };

/**
 * Suits the process to moving data through short-lived buffers. With the defaults, 1 MiB I/O spends more on page faults
 * and full garbage collections than on the I/O. This is for a program to call, never a library.
 */
export function tuneMemoryForData(): void {
  // A request allocated straight into the old generation holds on to its buffers until a full collection.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // Buffers that a background thread has yet to free still count towards the next full collection.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  // Little survives, so waking helper threads costs more than they save.
  setFlagsFromString('--no-parallel-scavenge');
  addon().keepFreedMemory(KEPT_BYTES);
  spaceOutFullCollections();
}

/** Suits a process that computes next to nothing: no compiled code, and a young generation that stays as it is. */
export function tuneMemoryForWaiting(): void {
  const flags = ['--optimize-for-size', '--semi-space-growth-factor=1', '--no-sparkplug', '--no-maglev', '--no-opt'];
  for (const flag of flags) setFlagsFromString(flag);
}

/**
 * V8 lets a heap grow by a multiple of its size, and counts buffers as growth. A small heap that moves much data is then
 * collected in full every few megabytes. It gets more room only while that happens, so that a quiet one stays small.
 */
function spaceOutFullCollections(): void {
  let previous = -Infinity;
  new PerformanceObserver((list) => {
    for (const { detail, startTime } of list.getEntries() as Collection[]) {
      if (detail.kind !== constants.NODE_PERFORMANCE_GC_MAJOR) continue;
      const percent = Math.round((100 * KEPT_BYTES) / getHeapStatistics().used_heap_size);
      const cramped = startTime - previous < QUICK_SUCCESSION_MS && percent > 100;
      setFlagsFromString(`--heap-growing-percent=${cramped ? percent : 0}`);
      previous = startTime;
    }
  }).observe({ type: 'gc' });
}
