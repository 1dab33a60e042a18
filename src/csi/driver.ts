import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { join } from 'node:path';
import type { Log } from '../ceph/support/log.js';
import { EngineClient } from '../engine/client.js';
import { DescriptorStore } from '../engine/store/descriptor-store.js';
import type { Kubernetes } from '../kube/index.js';
import type { Backend } from './backend.js';
import type { Locks } from './call.js';
import { Catalog } from './catalog.js';
import { cephfsBackend } from './cephfs/backend.js';
import { ConfigFile } from './config.js';
import { Connections } from './connections.js';
import { controllerService } from './controller.js';
import { identityService } from './identity.js';
import { inventoryService } from './inventory.js';
import { NodeReconciler } from './node-health.js';
import { NodeVolumes } from './node-volumes.js';
import { nodeService } from './node.js';
import type { DriverOptions, DriverType } from './options.js';
import { rbdBackend } from './rbd/backend.js';
import { CsiServer } from './server.js';
import { StagedVolumes } from './staged-volumes.js';

const BACKENDS: Record<DriverType, (options: DriverOptions) => Backend> = { rbd: rbdBackend, cephfs: cephfsBackend };

/** Serves CSI, and returns the function that stops it. Volumes stay mounted afterwards, since the engine serves them. */
export async function startDriver(
  options: DriverOptions,
  log: Log,
  kubernetes?: Kubernetes,
): Promise<() => Promise<void>> {
  const { type, driverName, socketPath, nodeId, stateDirectory } = options;
  const connections = new Connections(new ConfigFile(options.configFile, type), options.secretDirectory, log);
  const catalog = new Catalog(BACKENDS[type](options), connections);
  const server = new CsiServer(log);
  let volumes: NodeVolumes | undefined;
  let store: DescriptorStore | undefined;
  let reconciler: NodeReconciler | undefined;

  server.add('Identity', identityService(options));
  if (options.controller) {
    const inventory = connections.hasOwnKey ? inventoryService(catalog) : {};
    server.add('Controller', { ...controllerService(options, catalog, kubernetes), ...inventory });
  }
  if (nodeId !== undefined) {
    const records = new StagedVolumes(join(stateDirectory, 'csi', driverName));
    const isOwn = (volumeId: string): boolean => records.get(volumeId) !== undefined;
    store = new DescriptorStore({ stateDirectory, name: driverName, isOwn, log });
    volumes = new NodeVolumes(nodeId, catalog, new EngineClient(stateDirectory), records, store, kubernetes);
    const locks: Locks = new Map();
    server.add('Node', nodeService(options, catalog.backend, volumes, kubernetes), locks);
    reconciler = new NodeReconciler(volumes, kubernetes, locks, log);
  }
  const metrics =
    options.metrics &&
    (await (await import('./metrics/index.js')).serveMetrics(options.metrics, options, { server, volumes }, log));
  await server.listen(socketPath);
  const health = options.healthPort === undefined ? undefined : await serveHealth(options.healthPort);
  log.info({ driverName, socketPath, controller: options.controller, nodeId }, 'serving CSI');

  return async () => {
    health?.close().closeAllConnections();
    metrics?.close().closeAllConnections();
    reconciler?.stop();
    await server.close();
    await connections.close();
    store?.close();
  };
}

/** For the kubelet's probes. Like CSI's Probe, it says only that this process answers. */
async function serveHealth(port: number): Promise<Server> {
  const server = createServer(({ url }, response) => response.writeHead(url === '/healthz' ? 200 : 404).end());
  await once(server.listen(port, process.env.POD_IP || '127.0.0.1'), 'listening');
  return server;
}
