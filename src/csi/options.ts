import type { ClientOptions } from './client-options.js';

export type DriverType = 'rbd' | 'cephfs';

/** When RBD images are flattened: in the background past a soft limit, and before going on at a hard one. */
export interface FlattenLimits {
  softDepth: number;
  hardDepth: number;
  softSnapshots: number;
  hardSnapshots: number;
}

export interface MetricsEndpoint {
  address: string;
  port: number;
  path: string;
}

export interface DriverOptions {
  type: DriverType;
  driverName: string;
  version: string;
  socketPath: string;
  controller: boolean;
  /** This node's name, when the node service is to run. */
  nodeId: string | undefined;
  configFile: string;
  stateDirectory: string;
  instanceId: string;
  clusterName: string | undefined;
  limits: FlattenLimits;
  /** For every CephFS volume. */
  mountOptions: ClientOptions[];
  domainLabels: string[];
  /** Where a Secret with the driver's own key is mounted. */
  secretDirectory: string | undefined;
  healthPort: number | undefined;
  metrics: MetricsEndpoint | undefined;
}
