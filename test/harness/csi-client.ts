import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import type { ControllerCalls, IdentityCalls, InventoryCalls, NodeCalls } from '../../src/csi/messages.js';
import { projectRoot } from './process.js';

type Calls = IdentityCalls & ControllerCalls & InventoryCalls & NodeCalls;
type DeepPartial<T> = T extends object ? { [Key in keyof T]?: DeepPartial<T[Key]> } : T;
export type CsiRequest<Method extends keyof Calls> = DeepPartial<Calls[Method][0]>;

const definitions = loadSync(join(projectRoot, 'proto/csi.proto'), { longs: Number, enums: String, defaults: true });
const methods: grpc.ServiceDefinition = Object.assign(
  {},
  ...['Identity', 'Controller', 'Node'].map((name) => definitions[`csi.v1.${name}`]),
);

export class StatusError extends Error {
  constructor(
    /** Such as `NOT_FOUND`. */
    readonly status: string,
    message: string,
  ) {
    super(message);
  }
}

/** Makes CSI calls on a Unix socket, as the sidecars and the kubelet do. */
export class CsiClient {
  readonly #client: grpc.Client;

  constructor(socketPath: string) {
    // A channel of its own, so that it does not inherit the back-off of one whose server was killed.
    const options = { 'grpc.use_local_subchannel_pool': 1 };
    this.#client = new grpc.Client(`unix://${socketPath}`, grpc.credentials.createInsecure(), options);
  }

  call<Method extends keyof Calls>(method: Method, request: CsiRequest<Method>, timeoutMs = 120_000) {
    const { path, requestSerialize, responseDeserialize } = methods[method];
    const options = { deadline: Date.now() + timeoutMs };
    return new Promise<Calls[Method][1]>((resolve, reject) => {
      this.#client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        options,
        (error, response) => {
          if (error) reject(new StatusError(grpc.status[error.code], `${method}: ${error.details}`));
          else resolve(response);
        },
      );
    });
  }

  close() {
    this.#client.close();
  }
}
