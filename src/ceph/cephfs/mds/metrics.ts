import type { Client } from '../client.js';
import { MessageType } from '../wire/constants.js';
import { encodeMetrics, type Usage } from '../wire/metrics.js';

export const METRICS_INTERVAL_MS = 5000;

/** Tells rank 0 what `cephfs-top` shows of a client's files. */
export function reportMetrics(client: Client): void {
  const session = client.mds.sessions.get(0);
  if (!session?.takesRequests || !session.metricTypes) return;
  const usage: Usage = { inodes: client.inodes.size, openFiles: 0, openInodes: 0, inodesWithCaps: 0 };
  for (const { file, caps } of client.inodes.all()) {
    usage.openFiles += file?.handles.size ?? 0;
    if (file?.handles.size) usage.openInodes++;
    if (caps.byRank.length > 0) usage.inodesWithCaps++;
  }
  session.send(MessageType.metrics, encodeMetrics(usage, session.metricTypes));
}
