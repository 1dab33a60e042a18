import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { CallObserver } from '../server.js';

/** From a status check to a large clone or mkfs. */
const BUCKETS = [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300];

export class CallMetrics implements CallObserver {
  readonly registry = new Registry();
  readonly #calls = new Counter({
    name: 'cephlet_csi_calls_total',
    help: 'CSI calls that have been answered, by gRPC status code.',
    labelNames: ['method', 'code'],
    registers: [this.registry],
  });
  readonly #duration = new Histogram({
    name: 'cephlet_csi_call_duration_seconds',
    help: 'How long CSI calls took to be answered.',
    labelNames: ['method'],
    buckets: BUCKETS,
    registers: [this.registry],
  });
  readonly #inFlight = new Gauge({
    name: 'cephlet_csi_calls_in_flight',
    help: 'CSI calls that are being worked on, including those that go on past their deadline.',
    labelNames: ['method'],
    registers: [this.registry],
  });

  began(method: string): void {
    this.#inFlight.inc({ method });
  }

  answered(method: string, code: string, seconds: number): void {
    this.#calls.inc({ method, code });
    this.#duration.observe({ method }, seconds);
  }

  ended(method: string): void {
    this.#inFlight.dec({ method });
  }
}
