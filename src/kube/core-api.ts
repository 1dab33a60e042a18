// The package's entry point loads every API group, which takes 35 MiB more than these parts do.
import type {
  CoreV1Event,
  V1Node,
  V1PersistentVolume,
  V1PersistentVolumeList,
  V1Secret,
} from '@kubernetes/client-node';
import {
  CoreV1ApiRequestFactory,
  CoreV1ApiResponseProcessor,
} from '@kubernetes/client-node/dist/gen/apis/CoreV1Api.js';
import { createConfiguration, type Configuration } from '@kubernetes/client-node/dist/gen/configuration.js';
import type { HttpInfo, RequestContext, ResponseContext } from '@kubernetes/client-node/dist/gen/http/http.js';
import { ServerConfiguration } from '@kubernetes/client-node/dist/gen/servers.js';
import { readFile } from 'node:fs/promises';
import { Agent } from 'node:https';
import { z } from 'zod';
import { CephError, toError, type ErrorCode } from '../ceph/support/errors.js';
import { CancelledError, waitFor, type CallOptions } from '../ceph/support/wait.js';

export interface ApiServer {
  url: string;
  tokenFile: string;
  caFile: string;
}

const REQUEST_TIMEOUT_MS = 30_000;
const VOLUMES_PER_PAGE = 250;
const STATUS_CODES: Partial<Record<number, ErrorCode>> = { 401: 'EACCES', 403: 'EACCES', 404: 'ENOENT' };
const statusSchema = z.object({ message: z.string() });

/** The five requests that the driver makes, each of which the chart's RBAC has to allow. */
export class CoreApi {
  readonly #configuration: Configuration;
  readonly #requests: CoreV1ApiRequestFactory;
  readonly #responses = new CoreV1ApiResponseProcessor();

  constructor(private readonly server: ApiServer) {
    this.#configuration = createConfiguration({ baseServer: new ServerConfiguration(server.url, {}) });
    this.#requests = new CoreV1ApiRequestFactory(this.#configuration);
  }

  readNode(name: string, call: CallOptions): Promise<V1Node> {
    const request = this.#requests.readNode(name);
    return this.#call(`read Node ${name}`, request, (reply) => this.#responses.readNodeWithHttpInfo(reply), call);
  }

  readVolume(name: string, call: CallOptions): Promise<V1PersistentVolume> {
    return this.#call(
      `read PersistentVolume ${name}`,
      this.#requests.readPersistentVolume(name),
      (reply) => this.#responses.readPersistentVolumeWithHttpInfo(reply),
      call,
    );
  }

  listVolumes(after: string | undefined, call: CallOptions): Promise<V1PersistentVolumeList> {
    return this.#call(
      'list PersistentVolumes',
      this.#requests.listPersistentVolume(undefined, undefined, after, undefined, undefined, VOLUMES_PER_PAGE),
      (reply) => this.#responses.listPersistentVolumeWithHttpInfo(reply),
      call,
    );
  }

  readSecret(namespace: string, name: string, call: CallOptions): Promise<V1Secret> {
    return this.#call(
      `read Secret ${namespace}/${name}`,
      this.#requests.readNamespacedSecret(name, namespace),
      (reply) => this.#responses.readNamespacedSecretWithHttpInfo(reply),
      call,
    );
  }

  createEvent(namespace: string, event: CoreV1Event, call: CallOptions): Promise<CoreV1Event> {
    return this.#call(
      `create an Event in ${namespace}`,
      this.#requests.createNamespacedEvent(namespace, event),
      (reply) => this.#responses.createNamespacedEventWithHttpInfo(reply),
      call,
    );
  }

  async #call<T>(
    action: string,
    request: Promise<RequestContext>,
    decode: (reply: ResponseContext) => Promise<HttpInfo<T>>,
    { signal }: CallOptions,
  ): Promise<T> {
    const subject = `the Kubernetes API server at ${this.server.url} to ${action}`;
    const deadline = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
    const socket = new AbortController();
    const exchange = async (): Promise<T> => {
      const reply = await this.#send(action, await request, socket.signal);
      if (reply.httpStatusCode >= 300) throw await refusal(action, reply);
      // A parser's message quotes its input, which may be a Secret.
      const decoded = await decode(reply).catch(() => undefined);
      if (!decoded) throw new CephError('EIO', `${action}: the reply of ${this.server.url} is not the expected JSON`);
      return decoded.data;
    };
    try {
      return await waitFor(waitFor(exchange(), subject, deadline), subject, signal);
    } catch (error) {
      if (error instanceof CancelledError) socket.abort();
      throw error;
    }
  }

  async #send(action: string, request: RequestContext, signal: AbortSignal): Promise<ResponseContext> {
    try {
      // The kubelet rotates both files, and calls are rare.
      const [token, ca] = await Promise.all([readFile(this.server.tokenFile, 'utf8'), readFile(this.server.caFile)]);
      // The HTTP library quotes a header that it cannot send.
      if (!/^[!-~]*$/.test(token.trim())) throw new Error(`${this.server.tokenFile} does not hold a token`);
      request.setHeaderParam('Authorization', `Bearer ${token.trim()}`);
      request.setAgent(new Agent({ ca }));
      request.setSignal(signal);
      return await this.#configuration.httpApi.send(request).toPromise();
    } catch (error) {
      throw new CephError('EHOSTUNREACH', `${action}: ${toError(error).message}`, { cause: error });
    }
  }
}

/** The API server explains a refusal in a Status object, down to the verb and resource that RBAC lacks. */
async function refusal(action: string, reply: ResponseContext): Promise<CephError> {
  const explanation = await reply.body
    .text()
    .then((text) => statusSchema.parse(JSON.parse(text)).message)
    .catch(() => `HTTP status ${reply.httpStatusCode}`);
  // These pass, so no caller may take them for an answer and give a volume up.
  const isBusy = reply.httpStatusCode === 429 || reply.httpStatusCode >= 500;
  return new CephError(
    isBusy ? 'EHOSTUNREACH' : (STATUS_CODES[reply.httpStatusCode] ?? 'EIO'),
    `${action}: ${explanation}`,
  );
}
