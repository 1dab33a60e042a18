/** What the engine's clients ask for and get back. Objects are strict: a field we do not know is refused by name. */
import { isAbsolute, join } from 'node:path';
import { z } from 'zod';
import { CephError } from '../../ceph/support/errors.js';

export const controlSocketPath = (stateDirectory: string): string => join(stateDirectory, 'engine.sock');

export const name = z.string().min(1).max(1024);
const absolutePath = z
  .string()
  .max(4096)
  .refine((path) => isAbsolute(path) && !path.includes('\0'), 'must be an absolute path');

export const credentialsSchema = z.strictObject({
  monitors: z.array(name).min(1),
  user: name,
  key: name,
  /** Wire modes in order of preference, if not the cluster's. */
  modes: z
    .array(z.enum(['crc', 'secure']))
    .min(1)
    .optional(),
});
export type Credentials = z.infer<typeof credentialsSchema>;

const blockSpecSchema = z.strictObject({
  kind: z.literal('block'),
  /** A pool's name or id. */
  pool: z.union([name, z.int().nonnegative()]),
  namespace: z.string().max(1024).optional(),
  image: name,
  /** Attaches this snapshot instead of the image's head. Needs `read-only`. */
  snapshot: name.optional(),
  access: z.enum(['single-writer', 'multi-writer', 'read-only']),
  /** This node's name, which other nodes are told when they are refused. */
  node: name,
  /** How many other watchers a single writer accepts, such as the mirroring daemons of a mirrored image. */
  toleratedWatchers: z.int().nonnegative().optional(),
});
export type BlockSpec = z.infer<typeof blockSpecSchema>;

const cephfsSpecSchema = z.strictObject({
  kind: z.literal('cephfs'),
  /** The cluster's default file system if absent. */
  fsName: name.optional(),
  /** The directory of the file system that becomes the mount's root. */
  path: absolutePath,
  /** An existing directory, at the same path for the engine as for the caller. */
  mountPoint: absolutePath,
  readOnly: z.boolean(),
  /** Whether other nodes may write to the volume meanwhile. If not, and unless it is read-only, they are refused. */
  shared: z.boolean(),
  mountOptions: z.array(name).optional(),
});
export type CephfsSpec = z.infer<typeof cephfsSpecSchema>;

export const volumeSpecSchema = z.discriminatedUnion('kind', [blockSpecSchema, cephfsSpecSchema]);
export type VolumeSpec = z.infer<typeof volumeSpecSchema>;

/** Only shown, never acted on. */
export const labelsSchema = z.strictObject({ pvc: name.optional(), namespace: name.optional(), pv: name.optional() });
export type Labels = z.infer<typeof labelsSchema>;

/**
 * A request has three parts. The `spec` is the volume's identity: a repeated request must match it. The labels and the
 * monitors are settings, which a later call may change. The key is a secret, and stays in memory.
 */
export const attachSchema = z.strictObject({
  volumeId: name,
  spec: volumeSpecSchema,
  credentials: credentialsSchema,
  labels: labelsSchema.optional(),
  /** Nodes that are known to be out of service. A writer on one of them is fenced even if it looks alive. */
  outOfService: z.array(name).optional(),
  /** For CephFS, the name by which other nodes are refused. It is not in the spec, which older engines must read. */
  node: name.optional(),
});
export type AttachRequest = z.infer<typeof attachSchema>;

/**
 * - `attaching`: the first attach has not finished.
 * - `healthy`: serving. `problem` may still tell of slow requests or lost data.
 * - `recovering`: I/O waits, and will go on by itself.
 * - `fenced`: the volume was taken from this node. I/O fails until it is detached.
 * - `dead`: nothing serves it, because the engine lost its key or its descriptors. Attach or detach it.
 */
export type Health = 'attaching' | 'healthy' | 'recovering' | 'fenced' | 'dead';

export type Transport = 'nbd' | 'loop' | 'fuse';

export interface AttachmentStatus {
  health: Health;
  /** What is wrong, for a person. */
  problem?: string | undefined;
  /** How many requests have been waiting for long. */
  slowRequests?: number | undefined;
  /** Whether files of a CephFS mount have lost unsynced data or locks. `problem` tells which. */
  dataLost?: boolean | undefined;
  transport?: Transport | undefined;
  /** The block device, such as /dev/nbd0. */
  device?: string | undefined;
  /** In bytes, as the kernel knows it. */
  size?: number | undefined;
  /** The Ceph client that serves the volume, as `host:port/nonce`. */
  client?: string | undefined;
}

export interface VolumeStatus extends AttachmentStatus {
  volumeId: string;
  spec: VolumeSpec;
  labels: Labels;
  /** The cephx user, if the monitors no longer take its key. I/O stops with the present monitor session, or has. */
  refusedUser?: string | undefined;
  /** Only in the answer to `attach` and `fenceWriters`, for a multi-writer image: the other nodes that write to it. */
  otherWriters?: string[] | undefined;
}

export type IoOperation = 'read' | 'write' | 'flush' | 'discard' | 'write_zeroes' | 'metadata';

/** The requests of one operation that have been answered since the volume's worker took it. */
export interface IoCounts {
  operation: IoOperation;
  requests: number;
  errors: number;
  bytes: number;
  /** The sum of their latencies. */
  seconds: number;
  /** How many took at most so many seconds. The bounds travel along, since two releases may differ in them. */
  buckets: [seconds: number, requests: number][];
}

export interface VolumeMetrics extends VolumeStatus {
  /** Absent while nothing serves the volume. */
  io?: IoCounts[] | undefined;
}

/** An engine that has no `metrics` call gives only the volumes' status. */
export interface EngineMetrics {
  volumes: VolumeMetrics[];
  workerRestarts?: number;
  /** Their volumes are missing. */
  unresponsiveWorkers?: number;
}

export interface Holder {
  /** Absent when the holder is not a cephlet engine. */
  node?: string | undefined;
  address: string;
}

/** A live client elsewhere has the volume. */
export class VolumeInUseError extends CephError {
  override name = 'VolumeInUseError';

  constructor(
    message: string,
    readonly holder: Holder,
  ) {
    super('EBUSY', message);
  }
}

/** The value, or EINVAL naming the first field that is wrong. Values stay out of the message, as they may be keys. */
export function parse<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const field = issue?.path.length ? `${issue.path.join('.')}: ` : '';
  throw new CephError('EINVAL', `${what}: ${field}${issue?.message}`);
}
