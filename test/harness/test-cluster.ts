import { after } from 'node:test';
import { Cluster } from './cluster.js';
import { startCluster, type ClusterOptions } from './start-cluster.js';

/**
 * Call these with `await` at the top of a test file. Hooks run in the order in which they were added and the cluster's
 * comes first, so clean up inside a `describe` or with `t.after`.
 */

/** A cluster for this file alone, for tests that stop daemons or change cluster-wide state. */
export async function privateCluster(options?: ClusterOptions) {
  const cluster = await startCluster(options);
  after(() => cluster.stop());
  return cluster;
}

/** The cluster that CEPHLET_TEST_CLUSTER names, as under `npm test`, or else a new one. Use unique names in it. */
export async function sharedCluster(): Promise<Cluster> {
  const directory = process.env.CEPHLET_TEST_CLUSTER;
  return directory ? Cluster.at(directory) : privateCluster();
}
