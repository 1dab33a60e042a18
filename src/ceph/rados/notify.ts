import { constants } from 'node:os';
import { Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { CephError } from '../support/errors.js';
import { Condition, type CallOptions } from '../support/wait.js';
import { Operation } from './operation.js';
import type { OsdClient } from './osd-client.js';
import { WatchEventKind, type WatchEvent } from './osd-messages.js';
import { Displaced } from './request.js';
import { Opcode, Step } from './step.js';
import type { ObjectLocation } from './target.js';

export interface NotifyOptions extends CallOptions {
  /** How long the OSD waits for the watchers. The default is 10. */
  timeoutSeconds?: number | undefined;
}

export interface WatcherId {
  clientId: number;
  cookie: bigint;
}

export interface NotifyResult {
  replies: (WatcherId & { payload: Buffer })[];
  /** Watchers that did not answer in time. That is no error here: the caller knows what it means. */
  timedOut: WatcherId[];
}

/** Sends a payload to an object's watchers and gathers their answers. After a PG move they may get it twice. */
export async function notify(
  osds: OsdClient,
  location: ObjectLocation,
  payload: Buffer,
  { signal, timeoutSeconds = 10 }: NotifyOptions,
): Promise<NotifyResult> {
  const changed = new Condition();
  const completions = new Map<bigint, WatchEvent>();
  let displaced: boolean;
  let failure: Error | undefined;

  const cookie = osds.linger(location, false, {
    onDisplaced: () => {
      displaced = true;
      changed.notify();
    },
    onEvent: (event) => {
      if (event.kind === WatchEventKind.notifyComplete) completions.set(event.notifyId, event);
      changed.notify();
    },
    onFailed: (error) => {
      failure = error;
      changed.notify();
    },
  });
  const input = new Encoder().u32(1).u32(timeoutSeconds).blob(payload).finish();
  const fields = new Encoder(8).u64(cookie).finish();

  try {
    for (;;) {
      displaced = false;
      const operation = new Operation();
      const notifyId = operation.add(new Step(Opcode.notify, fields, [input], (bytes) => new Decoder(bytes).bigU64()));
      try {
        await osds.submit(location, operation, { signal }, { once: true, harmless: false });
      } catch (error) {
        if (error instanceof Displaced) continue;
        throw error;
      }
      const settled = (): boolean => completions.has(notifyId.value) || displaced || failure !== undefined;
      await changed.until(settled, `the watchers of ${location.name} to answer a notification`, signal);
      const completion = completions.get(notifyId.value);
      if (completion) return decodeResult(completion, location);
      if (failure) throw failure;
    }
  } finally {
    osds.stopLingering(cookie);
  }
}

function decodeResult({ result, data }: WatchEvent, location: ObjectLocation): NotifyResult {
  if (result < 0 && result !== -constants.errno.ETIMEDOUT) {
    throw CephError.fromResult(result, `notify on ${location.name}`);
  }
  const decoder = new Decoder(data);
  const watcherId = (): WatcherId => ({ clientId: decoder.u64(), cookie: decoder.bigU64() });
  return {
    replies: decoder.list(() => ({ ...watcherId(), payload: decoder.blob() })),
    timedOut: decoder.list(watcherId),
  };
}
