/** Every call between the engine's processes and its clients, but for the handover's. Both ends take their types from here. */
import { z } from 'zod';
import { recordSchema } from '../state-directory.js';
import { attachSchema, credentialsSchema, name, parse } from './protocol.js';
import type { EngineMetrics, VolumeMetrics, VolumeStatus } from './protocol.js';
import type { Handlers, IncomingCall, RpcOptions } from './rpc.js';

/**
 * A volume as it passes between workers and keepers, with its descriptors beside it. The first release names no phase,
 * and leaves out the credentials of a dead volume.
 */
export const transferSchema = z
  .object({
    record: recordSchema,
    /** A `live` volume is served or about to be, and depends on the engine. */
    phase: z.enum(['live', 'dead']).optional(),
    credentials: credentialsSchema.optional(),
    /** How its last worker left it. `expected` means that an outgoing engine still serves it. */
    cause: z.enum(['expected', 'handover', 'crash']),
  })
  .transform((transfer) => ({ ...transfer, phase: transfer.phase ?? (transfer.credentials ? 'live' : 'dead') }));
export type VolumeTransfer = z.infer<typeof transferSchema>;

/** What a descriptor store keeps of a volume, with its descriptors beside it. The rest is in the volume's record. */
const copySchema = z.object({ volumeId: name, attachmentId: name, credentials: credentialsSchema });
export type VolumeCopy = z.infer<typeof copySchema>;

export const volumeIdSchema = z.strictObject({ volumeId: name });
const nothing = z.unknown();

interface CallType<Params, Result> {
  params: z.ZodType<Params>;
  /** Never set. It carries the type. */
  result?: Result;
}
type Table = Record<string, CallType<unknown, unknown>>;
export type ParamsOf<C> = C extends CallType<infer Params, unknown> ? Params : never;
type ResultOf<C> = C extends CallType<unknown, infer Result> ? Result : never;

const gives =
  <Result = void>() =>
  <Params>(params: z.ZodType<Params>): CallType<Params, Result> => ({ params });
type Status = VolumeStatus | undefined;

/** On the control socket. The keeper passes each to the worker of its volume, or to all. */
export const CLIENT_CALLS = {
  attach: gives<Status>()(attachSchema),
  detach: gives()(volumeIdSchema),
  status: gives<VolumeStatus[]>()(z.strictObject({ volumeId: name.optional() })),
  metrics: gives<EngineMetrics>()(nothing),
  waitForSize: gives<Status>()(volumeIdSchema.extend({ size: z.int().nonnegative() })),
  replaceKey: gives()(volumeIdSchema.extend({ user: name, key: name })),
  addMonitors: gives()(volumeIdSchema.extend({ monitors: z.array(name).min(1).max(64) })),
  fenceWriters: gives<Status>()(volumeIdSchema.extend({ outOfService: z.array(name) })),
};

/** From a keeper to its worker. */
export const WORKER_CALLS = {
  ...CLIENT_CALLS,
  metrics: gives<VolumeMetrics[]>()(nothing),
  ping: gives()(nothing),
  setup: gives()(z.object({ engineId: z.string() })),
  adopt: gives()(transferSchema),
  abandon: gives()(volumeIdSchema),
  settled: gives()(volumeIdSchema),
  suspend: gives()(volumeIdSchema),
  prepareToStop: gives()(z.object({ failStalled: z.boolean() })),
};

/** From a worker to its keeper. `save` brings descriptors, and `update` leaves those that the keeper has. */
export const KEEPER_CALLS = {
  save: gives()(transferSchema),
  update: gives()(transferSchema),
  forget: gives()(volumeIdSchema),
};

/** From a keeper to a descriptor store. During `recall`, the store makes a `restore` call for each of its copies. */
export const STORE_CALLS = {
  recall: gives()(nothing),
  keep: gives()(copySchema),
  drop: gives()(volumeIdSchema),
  dropAllBut: gives()(z.object({ volumeIds: z.array(name) })),
};
export const RESTORE_CALLS = { restore: gives()(copySchema) };

export type HandlersOf<T extends Table> = {
  [M in keyof T]: (params: ParamsOf<T[M]>, call: IncomingCall) => ResultOf<T[M]> | Promise<ResultOf<T[M]>>;
};
export type Caller<T extends Table> = <M extends keyof T & string>(
  method: M,
  params: ParamsOf<T[M]>,
  options?: RpcOptions,
) => Promise<ResultOf<T[M]>>;

/** Handlers that get only parameters which have been checked. */
export function serve<T extends Table>(table: T, handlers: HandlersOf<T>): Handlers {
  return Object.fromEntries(
    Object.entries(table).map(([method, { params: schema }]): [string, Handlers[string]] => [
      method,
      (params, call) => handlers[method]!(parse(schema, params, 'bad request') as never, call),
    ]),
  );
}
