/** The Prometheus endpoint. It is loaded only when it is asked for. */
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Registry } from 'prom-client';
import { toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import type { NodeVolumes } from '../node-volumes.js';
import type { DriverOptions, MetricsEndpoint } from '../options.js';
import type { CsiServer } from '../server.js';
import { CallMetrics } from './calls.js';
import { VolumeCollector } from './volumes.js';

interface Sources {
  server: CsiServer;
  /** Absent in a controller. */
  volumes: NodeVolumes | undefined;
}

export async function serveMetrics(
  { address, port, path }: MetricsEndpoint,
  { driverName, nodeId }: DriverOptions,
  { server, volumes }: Sources,
  log: Log,
): Promise<Server> {
  const calls = (server.observer = new CallMetrics());
  const collector = volumes && new VolumeCollector(volumes.engine, volumes.records, log);
  const render = async (): Promise<string> => {
    const registry = Registry.merge([calls.registry, ...(collector ? [await collector.collect()] : [])]);
    registry.setDefaultLabels({ driver: driverName, ...(nodeId === undefined ? {} : { node: nodeId }) });
    return registry.metrics();
  };

  /** Scrapes that overlap share one, so that a flood of them costs the engine's workers little. */
  let scrape: Promise<string> | undefined;
  const http = createServer(({ url = '' }, response) => {
    if (url.split('?')[0] !== path) return void response.writeHead(404).end();
    scrape ??= render().finally(() => (scrape = undefined));
    scrape.then(
      (text) => response.writeHead(200, { 'Content-Type': calls.registry.contentType }).end(text),
      (error: unknown) => {
        log.error({ error: toError(error).message }, 'cannot render the metrics');
        response.writeHead(500).end();
      },
    );
  });
  await once(http.listen(port, address), 'listening').catch((cause: unknown) => {
    throw new Error(`cannot serve metrics on --metricsport ${port}: ${toError(cause).message}`, { cause });
  });
  return http;
}
