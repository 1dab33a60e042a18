import type { TestContext } from 'node:test';
import { RadosClient, type ConnectOptions } from '../../src/ceph/rados/index.js';

/** A client that is closed when the test ends. */
export async function connectClient(t: TestContext, options: ConnectOptions) {
  const client = await RadosClient.connect(options);
  t.after(() => client.close());
  return client;
}
