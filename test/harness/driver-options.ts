import { join } from 'node:path';
import type { DriverOptions } from '../../src/csi/options.js';

/** What the flags' defaults give, for tests that run the driver's code in their own process. */
export function driverOptions(type: DriverOptions['type'], directory: string): DriverOptions {
  return {
    type,
    driverName: `${type}.csi.cephlet`,
    version: '0',
    socketPath: join(directory, 'csi.sock'),
    controller: true,
    nodeId: undefined,
    configFile: join(directory, 'config.json'),
    stateDirectory: directory,
    instanceId: 'default',
    clusterName: undefined,
    limits: { softDepth: 4, hardDepth: 8, softSnapshots: 250, hardSnapshots: 450 },
    mountOptions: [],
    domainLabels: [],
    secretDirectory: undefined,
    healthPort: undefined,
    metrics: undefined,
  };
}
