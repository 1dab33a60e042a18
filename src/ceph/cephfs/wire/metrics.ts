import { Encoder } from '../../encoding/encoder.js';

/** ClientMetricType, for the figures that we keep. Each is a count beside the number of cached inodes. */
const MetricType = { openFiles: 5, inodesWithCaps: 6, openInodes: 7 } as const;

export type Usage = Record<keyof typeof MetricType | 'inodes', number>;

export const OUR_METRIC_TYPES = Object.values(MetricType).reduce<number>((mask, type) => mask | (1 << type), 0);

/** MClientMetrics, with the types in the mask `accepted` alone: some MDSs crash on one that they do not know. */
export function encodeMetrics(usage: Usage, accepted: number): Buffer {
  const names = (Object.keys(MetricType) as (keyof typeof MetricType)[]).filter(
    (name) => accepted & (1 << MetricType[name]),
  );
  return new Encoder()
    .list(names, (encoder, name) =>
      encoder.u32(MetricType[name]).struct(1, 1, () => encoder.u64(usage[name]).u64(usage.inodes)),
    )
    .finish();
}
