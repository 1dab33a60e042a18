import assert from 'node:assert/strict';
import type { ChildProcess } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { uniqueName } from '../../harness/cluster.js';
import { eventually, start, stop } from '../../harness/process.js';
import { PATIENCE_MS } from './kubectl.js';
import { fileOn, type Pod } from './workloads.js';

const RECORD_BYTES = 4096;

/**
 * Appends numbered records to each of a pod's claims, through descriptors that stay open. A record counts as
 * acknowledged once its fsync has returned and its number has left the node.
 */
export class Writer {
  acknowledged = 0;
  /** The longest time between two acknowledgements. */
  longestPauseMs = 0;
  readonly #name = uniqueName('records');
  readonly #child: ChildProcess;
  readonly #closed: Promise<unknown[]>;
  #errors = '';

  constructor(private readonly pod: Pod) {
    const paths = pod.claims.map(({ kind }) => fileOn(kind, this.#name));
    const descriptors = paths.map((_, index) => index + 3);
    const script = `
      exec ${paths.map((path, index) => `${descriptors[index]}>${path}`).join(' ')}
      number=0
      until [ -e /tmp/${this.#name} ]; do
        number=$((number + 1))
        ${descriptors.map((fd) => `printf '%${RECORD_BYTES}s' ${this.#name}-$number >&${fd}`).join('\n')}
        sync ${paths.join(' ')}
        echo $number
        sleep 0.2
      done`;
    this.#child = start(pod.shellCommand(script), { stdio: ['ignore', 'pipe', 'pipe'] });
    this.#closed = once(this.#child, 'close');
    this.#child.stderr!.on('data', (chunk) => (this.#errors += chunk));
    let last: number | undefined;
    createInterface(this.#child.stdout!).on('line', (line) => {
      this.acknowledged = Number(line);
      this.longestPauseMs = Math.max(this.longestPauseMs, Date.now() - (last ?? Date.now()));
      last = Date.now();
    });
  }

  /** Waits for some more acknowledgements. */
  async progress() {
    const goal = this.acknowledged + 10;
    await eventually(`record ${goal}`, () => this.acknowledged >= goal || this.#child.exitCode !== null, PATIENCE_MS);
    assert.equal(this.#child.exitCode, null, `the writer stopped after record ${this.acknowledged}: ${this.#errors}`);
  }

  /** Lets the writer end, which it must do without having seen an error. */
  async finish() {
    await this.pod.sh(`: >/tmp/${this.#name}`);
    const [status] = await this.#closed;
    assert.equal(status, 0, this.#errors);
  }

  /** Stops listening, for when the pod will never answer again. */
  async abandon() {
    await stop(this.#child, 'SIGKILL');
    await this.#closed;
  }

  /** Checks that every acknowledged record is on each claim, reading past the page cache. */
  async verify(reader: Pod) {
    assert.ok(this.acknowledged > 0);
    const hash = createHash('sha256');
    for (let number = 1; number <= this.acknowledged; number++)
      hash.update(`${this.#name}-${number}`.padStart(RECORD_BYTES));
    const expected = `${hash.digest('hex')}  -`;
    const size = this.acknowledged * RECORD_BYTES;
    for (const { kind } of reader.claims) {
      const found = await reader.sh(
        `dd if=${fileOn(kind, this.#name)} iflag=direct bs=${size} count=1 status=none | sha256sum`,
      );
      assert.equal(found, expected, `the ${this.acknowledged} acknowledged records on the ${kind} claim`);
    }
  }
}
