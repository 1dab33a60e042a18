import { once } from 'node:events';
import { lstat, mkdir, rm } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { toError, tolerate } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { redact } from '../ceph/support/redact.js';
import { peerCredentials } from '../linux/index.js';
import { Call, type Locks } from './call.js';
import { CsiError, statusOf, type Status } from './errors.js';
import type { Fields } from './messages.js';
import { secretValues } from './secrets.js';

type Handler = (request: never, call: Call) => unknown;
type Rpc = grpc.ServerUnaryCall<Record<string, unknown>, unknown>;
type ServiceName = 'Identity' | 'Controller' | 'Node';

const PROTO_FILE = fileURLToPath(new URL('../../proto/csi.proto', import.meta.url));

/** Only these fields of a request are logged. Secrets and mount flags are not among them. */
const LOGGED_FIELDS = ['name', 'volumeId', 'snapshotId', 'sourceVolumeId', 'nodeId', 'stagingTargetPath', 'targetPath'];

/** Calls that change nothing are made all the time, so their successes are logged at debug level. */
const READ_ONLY = /Get|List|Probe|Validate/;

/** A status travels in HTTP/2 trailers, and clients drop those that pass 8 KiB. */
const LONGEST_MESSAGE = 2000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A call that outlives its deadline is answered before it ends. */
export interface CallObserver {
  began(method: string): void;
  answered(method: string, code: Status | 'OK', seconds: number): void;
  ended(method: string): void;
}

/** The gRPC server. Every call passes through one wrapper for logging, deadlines, locks and status codes. */
export class CsiServer {
  /** Set before `listen`. */
  observer: CallObserver | undefined;
  readonly #server = new grpc.Server();
  readonly #listener = createServer();
  readonly #definitions = loadSync(PROTO_FILE, { longs: Number, enums: String, defaults: true });
  readonly #running = new Map<Call, Promise<void>>();
  #lastCallId = 0;
  #servesNode = false;

  constructor(private readonly log: Log) {}

  /** Methods that `handlers` lacks answer UNIMPLEMENTED. */
  add(name: ServiceName, handlers: Record<string, Handler>, locks: Locks = new Map()): void {
    this.#servesNode ||= name === 'Node';
    const implementation: grpc.UntypedServiceImplementation = {};
    for (const [method, handler] of Object.entries(handlers)) {
      implementation[method] = (rpc: Rpc, respond: grpc.sendUnaryData<unknown>) => {
        const callerPid = Number(rpc.getPeer()) || 0;
        const call = new Call(method, this.#logFor(method, rpc.request), locks, Number(rpc.getDeadline()), callerPid);
        const served = serve(rpc, call, handler, respond, this.observer).finally(() => this.#running.delete(call));
        this.#running.set(call, served);
      };
    }
    this.#server.addService(this.#definitions[`csi.v1.${name}`] as grpc.ServiceDefinition, implementation);
  }

  async listen(socketPath: string): Promise<void> {
    await mkdir(dirname(socketPath), { recursive: true });
    const leftover = await tolerate(lstat(socketPath), 'ENOENT');
    if (leftover && !leftover.isSocket()) throw new Error(`--endpoint names ${socketPath}, which is not a socket`);
    await rm(socketPath, { force: true });
    const injector = this.#server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
    this.#listener.on('connection', (socket) => {
      if (this.#servesNode) nameByProcess(socket);
      injector.injectConnection(socket);
    });
    await once(this.#listener.listen(socketPath), 'listening');
    this.#listener.on('error', (error) => this.log.warn({ error: error.message }, 'could not accept a connection'));
  }

  /** Cancels the calls in progress, and waits for them to end. */
  async close(): Promise<void> {
    this.#listener.close();
    this.#server.tryShutdown(() => {});
    for (const call of this.#running.keys()) call.stop();
    await Promise.all(this.#running.values());
  }

  #logFor(method: string, request: Record<string, unknown>): Log {
    const subjects = LOGGED_FIELDS.filter((field) => request[field]).map((field) => [field, request[field]] as const);
    const context = { call: ++this.#lastCallId, method, request: Object.fromEntries(subjects) };
    const at = (level: keyof Log) => (fields: object, message: string) =>
      this.log[level]({ ...context, ...fields }, message);
    return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
  }
}

/** gRPC tells a handler nothing of a connection but its remote address, which a Unix socket lacks. */
function nameByProcess(socket: Socket): void {
  const { fd } = Reflect.get(socket, '_handle') as { fd: number };
  Object.defineProperty(socket, 'remoteAddress', { value: `${peerCredentials(fd).pid}` });
}

async function serve(
  rpc: Rpc,
  call: Call,
  handler: Handler,
  respond: grpc.sendUnaryData<unknown>,
  observer: CallObserver | undefined,
): Promise<void> {
  const started = Date.now();
  const since = performance.now();
  const answered = (code: Status | 'OK'): void =>
    observer?.answered(call.method, code, (performance.now() - since) / 1000);
  let failure: Status | undefined;
  const fail = (error: unknown): void => {
    const status = statusOf(error);
    const secrets = secretValues(rpc.request.secrets as Fields | undefined);
    const message = redact(toError(error).message, secrets);
    if (failure && status === failure) return;
    const fields = { status, ms: Date.now() - started };
    if (status === 'INTERNAL')
      call.log.error({ ...fields, stack: redact(toError(error).stack ?? '', secrets) }, message);
    else call.log.warn(fields, message);
    if (!failure) {
      respond({ code: grpc.status[status], details: message.slice(0, LONGEST_MESSAGE) });
      answered(status);
    }
    failure = status;
  };

  // Once the deadline has passed the caller no longer listens, so give up while it can still be told the cause.
  const allowed = call.deadline - started;
  const timeOut = (): void => {
    fail(new CsiError('DEADLINE_EXCEEDED', `timed out ${call.activity}`));
    call.timeOut();
  };
  const timer = setTimeout(timeOut, Math.min(allowed - Math.min(allowed / 5, 1000), LONGEST_TIMER_MS));
  rpc.once('cancelled', () => call.cancel());

  observer?.began(call.method);
  try {
    call.log.debug({}, 'started');
    const response = await handler(rpc.request as never, call);
    call.log[READ_ONLY.test(call.method) ? 'debug' : 'info']({ ms: Date.now() - started }, 'succeeded');
    if (!failure) {
      respond(null, response);
      answered('OK');
    }
  } catch (error) {
    fail(call.signal.reason instanceof CsiError ? call.signal.reason : error);
  } finally {
    clearTimeout(timer);
    call.end(failure);
    observer?.ended(call.method);
  }
}
