import { readFile } from 'node:fs/promises';
import { z } from 'zod';
import { toError } from '../ceph/support/errors.js';
import { decodeText, UNDECODED } from '../ceph/support/text.js';
import { CsiError, invalid } from './errors.js';
import { LONGEST_CLUSTER_ID } from './handle.js';
import { NOT_UTF8, parseJsonText } from './json-text.js';
import type { DriverType } from './options.js';
import { splitList } from './parameters.js';

/** An entry of ceph-csi's config.json, as one type of driver sees it. */
export interface ClusterConfig {
  clusterId: string;
  monitors: string[];
  /** The RADOS namespace of the journal, and of RBD images. */
  namespace: string;
  /** How many watchers of a mirrored image are rbd-mirror's. */
  mirrorDaemonCount: number;
  subvolumeGroup: string;
  /** CephFS's kernelMountOptions and fuseMountOptions. */
  mountOptions: string[];
}

// Keys are in lower case because Go's decoder, and so ceph-csi, matches them in any case.
const section = z
  .object({
    radosnamespace: z.string().optional(),
    mirrordaemoncount: z.int().nonnegative().optional(),
    subvolumegroup: z.string().optional(),
    kernelmountoptions: z.string().optional(),
    fusemountoptions: z.string().optional(),
    netnamespacefilepath: z.string().optional(),
  })
  .optional();
const entrySchema = z.object({ monitors: z.array(z.string().trim().min(1)).min(1), rbd: section, cephfs: section });
const fileSchema = z.array(z.looseObject({ clusterid: z.string() }));

type Entry = z.infer<typeof fileSchema>[number];

/** Reads the file on every use, since the kubelet updates a mounted ConfigMap in place. */
export class ConfigFile {
  constructor(
    private readonly path: string,
    private readonly type: DriverType,
  ) {}

  async cluster(clusterId: string): Promise<ClusterConfig> {
    const entries = await this.#read();
    const entry = entries.find(({ clusterid }) => clusterid === clusterId);
    if (entry) return this.#interpret(entry);
    const known = entries.map(({ clusterid }) => `"${clusterid}"`).join(', ') || 'none';
    throw invalid('clusterID', `"${clusterId}" is not in ${this.path}, which has ${known}`);
  }

  async clusterIds(): Promise<string[]> {
    return [...new Set((await this.#read()).map(({ clusterid }) => clusterid))].toSorted();
  }

  async #read(): Promise<Entry[]> {
    try {
      const text = decodeText(await readFile(this.path), 'the file');
      return fileSchema.parse(parseJsonText(text, normalise));
    } catch (error) {
      throw new CsiError('FAILED_PRECONDITION', `cannot use ${this.path}: ${explain(error)}`);
    }
  }

  /** Only the entry in use is checked, so that a mistake in one cluster's does not stop the others. */
  #interpret(entry: Entry): ClusterConfig {
    const clusterId = entry.clusterid;
    const refuse = (problem: string): Error =>
      new CsiError('FAILED_PRECONDITION', `cannot use cluster "${clusterId}" of ${this.path}: ${problem}`);
    const { data, error } = entrySchema.safeParse(entry);
    if (error) throw refuse(explain(error));
    if (Buffer.byteLength(clusterId) > LONGEST_CLUSTER_ID) {
      throw refuse(`a volume ID has room for a clusterID of ${LONGEST_CLUSTER_ID} bytes`);
    }
    const own = data[this.type];
    const garbled = Object.entries(own ?? {}).find(([, value]) => String(value).includes(UNDECODED));
    if (garbled) throw refuse(`${this.type}.${garbled[0]} ${NOT_UTF8}`);
    if (own?.netnamespacefilepath)
      throw refuse("netNamespaceFilePath is not supported; the engine uses its pod's network");
    return {
      clusterId,
      monitors: data.monitors,
      namespace: own?.radosnamespace || (this.type === 'cephfs' ? 'csi' : ''),
      mirrorDaemonCount: own?.mirrordaemoncount || 1,
      subvolumeGroup: own?.subvolumegroup || 'csi',
      mountOptions: [own?.kernelmountoptions, own?.fusemountoptions].flatMap((text) => splitList(text ?? '')),
    };
  }
}

/** Lowers the case of keys and drops nulls. */
function normalise(_key: string, value: unknown): unknown {
  if (value === null) return undefined;
  if (typeof value !== 'object' || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key.toLowerCase(), inner]));
}

function explain(error: unknown): string {
  if (!(error instanceof z.ZodError)) return toError(error).message;
  return error.issues.map(({ path, message }) => `${path.join('.') || 'the whole file'}: ${message}`).join('; ');
}
