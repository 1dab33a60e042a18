import { Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { Operation, type Pool } from '../rados/index.js';
import { tolerate } from '../support/errors.js';
import type { Log } from '../support/log.js';

/** Writes the input of a class method. */
export type Input = (encoder: Encoder) => unknown;

export function encodeInput(input: Input | undefined): Buffer {
  const encoder = new Encoder();
  input?.(encoder);
  return encoder.finish();
}

/** Adds a method of the OSD's `rbd` class that reads. The function returned gives its reply, once there is one. */
export function addCall(operation: Operation, method: string, input?: Input): () => Decoder {
  const output = operation.call('rbd', method, encodeInput(input));
  return () => new Decoder(output.value);
}

/** Adds a method that writes. It does not see what earlier steps of the same operation wrote. */
export function addChange(operation: Operation, method: string, input?: Input): Operation {
  return operation.callWrite('rbd', method, encodeInput(input));
}

const PAGE_LENGTH = 1024;

/**
 * The objects that describe the images of one pool and namespace, as one caller sees them: its signal ends every
 * request. Unlike data, these are never held back in a full pool, where an image must still open, close and be removed.
 * A request that would take up space there fails.
 */
export class Store {
  constructor(
    readonly pool: Pool,
    readonly log: Log,
    readonly signal?: AbortSignal,
  ) {}

  withSignal(signal: AbortSignal | undefined): Store {
    return new Store(this.pool, this.log, signal);
  }

  async inPool(pool: number | string, namespace: string): Promise<Store> {
    const { log, signal } = this;
    return new Store(await this.pool.client.pool(pool, { namespace, signal }), log, signal);
  }

  /** As the `rbd` tool writes it. */
  label(image: string): string {
    return [this.pool.name, this.pool.namespace, image].filter(Boolean).join('/');
  }

  /** Sends the steps that `build` adds as one request, and returns what `build` did. */
  async send<T>(object: string, build: (operation: Operation) => T): Promise<T> {
    const operation = new Operation();
    const result = build(operation);
    await this.pool.operate(object, operation, { fullTry: true, signal: this.signal });
    return result;
  }

  async call(object: string, method: string, input?: Input): Promise<Decoder> {
    return (await this.send(object, (operation) => addCall(operation, method, input)))();
  }

  async change(object: string, method: string, input?: Input): Promise<void> {
    await this.send(object, (operation) => addChange(operation, method, input));
  }

  /** All the pages of a method that lists a map. */
  async list<T>(object: string, method: string, value: (decoder: Decoder) => T): Promise<Map<string, T>> {
    const entries = new Map<string, T>();
    for (let last = ''; ;) {
      const reply = await this.call(object, method, (input) => input.string(last).u64(PAGE_LENGTH));
      const count = reply.count();
      for (let index = 0; index < count; index++) entries.set((last = reply.string()), value(reply));
      if (count < PAGE_LENGTH) return entries;
    }
  }

  async exists(object: string): Promise<boolean> {
    return (await tolerate(this.pool.stat(object, { signal: this.signal }), 'ENOENT')) !== undefined;
  }

  /** Succeeds if the object is gone already. */
  async remove(object: string): Promise<void> {
    await tolerate(this.pool.remove(object, { signal: this.signal }), 'ENOENT');
  }
}
