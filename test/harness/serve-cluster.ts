// `npm run cluster`: keeps one cluster up, so that single test files start at once.
import { once } from 'node:events';
import { startCluster } from './start-cluster.js';

const cluster = await startCluster();
console.log(`# Process ${process.pid} serves this cluster until it is interrupted.`);
console.log(`export CEPHLET_TEST_CLUSTER=${cluster.layout.directory} CEPH_CONF=${cluster.conf}`);
await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
await cluster.stop();
