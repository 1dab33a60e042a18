import { testRelease } from '../harness/ceph-release.js';
import { sharedCluster } from '../harness/test-cluster.js';

testRelease(await sharedCluster(), '20.2', 'tentacle');
