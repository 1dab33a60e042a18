import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { toError, tolerate } from '../ceph/support/errors.js';
import { decodeText } from '../ceph/support/text.js';
import { CsiError } from './errors.js';
import type { Handle } from './handle.js';
import { parseJsonText } from './json-text.js';

const poolId = z.string().regex(/^\d{1,10}$/, 'a pool ID is a decimal number in quotes');
const site = z.object({
  clusteridmapping: z.record(z.string(), z.string()).nullish(),
  rbdpoolidmapping: z.array(z.record(poolId, poolId)).nullish(),
});
// Go's decoder, and so ceph-csi, matches field names in any case.
const lowerKeys = (value: object): object =>
  Object.fromEntries(Object.entries(value).map(([key, inner]) => [key.toLowerCase(), inner]));
const fileSchema = z.array(
  z
    .looseObject({})
    .transform((value): unknown => lowerKeys(value))
    .pipe(site),
);

/** A pair applies both ways, since both sites get the same file. */
function partners(id: string, pairs: Record<string, string> | null | undefined): string[] {
  return Object.entries(pairs ?? {}).flatMap(([one, other]) => (one === id ? [other] : other === id ? [one] : []));
}

/**
 * ceph-csi's cluster-mapping.json, beside config.json: what the clusters and pools of mirrored images are called at the
 * site that they failed over to. It is optional, and read on every use.
 */
export class ClusterMapping {
  readonly #path: string;

  constructor(configFile: string) {
    this.#path = join(dirname(configFile), 'cluster-mapping.json');
  }

  async clusterIds(clusterId: string): Promise<string[]> {
    return (await this.#read()).flatMap(({ clusteridmapping }) => partners(clusterId, clusteridmapping));
  }

  async handles({ clusterId, location, uuid }: Handle): Promise<Handle[]> {
    return (await this.#read()).flatMap(({ clusteridmapping, rbdpoolidmapping }) => {
      const pools = (rbdpoolidmapping ?? []).flatMap((pairs) => partners(`${location}`, pairs));
      return partners(clusterId, clusteridmapping).flatMap((other) =>
        pools.map((pool) => ({ clusterId: other, location: Number(pool), uuid })),
      );
    });
  }

  async #read(): Promise<z.infer<typeof fileSchema>> {
    try {
      const bytes = await tolerate(readFile(this.#path), 'ENOENT');
      const text = bytes && decodeText(bytes, this.#path);
      return text?.trim() ? fileSchema.parse(parseJsonText(text, (_key, value) => value)) : [];
    } catch (error) {
      const issue = error instanceof z.ZodError ? error.issues[0] : undefined;
      const cause = issue ? `${issue.path.join('.') || 'the whole file'}: ${issue.message}` : toError(error).message;
      throw new CsiError('FAILED_PRECONDITION', `cannot use ${this.#path}: ${cause}`);
    }
  }
}
