/** The child process that serves a test's mount. It runs the `commands` that fuse-mount.ts sends to descriptor 3. */
import { closeSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { deserialize, serialize } from 'node:v8';
import { silentLog } from '../../src/ceph/support/log.js';
import { deferred, type Deferred } from '../../src/ceph/support/wait.js';
import {
  FuseServer,
  ROOT_NODE,
  serveDeviceFile,
  type FileBackend,
  type FileSystem,
  type FuseConnection,
  type FuseHandover,
  type OpenFile,
} from '../../src/fuse/index.js';
import { Channel } from '../../src/linux/index.js';
import { MemoryFileSystem } from './memory-file-system.js';

const memory = new MemoryFileSystem();
const calls: { method: string; args: any[] }[] = [];
const holds = new Map<string, Deferred<void>>();
const faults = new Map<string, string>();
const errors: string[] = [];
let server: FuseServer;
let arrived: number[] = [];
let handover: FuseHandover | undefined;
let resizeDevice: (size: number) => Promise<void>;

/** Buffers become their lengths and bigints strings, so that a call can be sent as JSON. */
function summary(value: any): any {
  if (typeof value === 'bigint') return String(value);
  if (Buffer.isBuffer(value)) return value.length;
  if (typeof value !== 'object') return value;
  if ('resent' in value) return { uid: value.uid, resent: value.resent };
  return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, summary(field)]));
}

/** Records each call, and holds it up or fails it when told to. */
function observed<T extends object>(target: T): T {
  return new Proxy(target, {
    get(_, method: string) {
      const member = (target as any)[method];
      if (typeof member !== 'function') return member;
      return (...args: unknown[]) => {
        calls.push({ method, args: args.map(summary) });
        if (faults.has(method)) throw Object.assign(new Error('an injected fault'), { code: faults.get(method) });
        const go = () => member.apply(target, args);
        return holds.get(method)?.promise.then(go) ?? go();
      };
    },
  });
}

const nodeOf = (path: string) =>
  path
    .split('/')
    .filter(Boolean)
    .reduce((node, name) => memory.get(node).children.get(name)!, ROOT_NODE);

async function fileBackend(path: string, readOnly: boolean): Promise<FileBackend> {
  const file = await open(path, 'r+');
  const backend = {
    size: (await file.stat()).size,
    readOnly,
    read: async (offset: number, length: number) => [(await file.read(Buffer.alloc(length), 0, length, offset)).buffer],
    async write(offset: number, data: Buffer) {
      await file.write(data, 0, data.length, offset);
    },
    writeZeroes: (offset: number, length: number) => backend.write(offset, Buffer.alloc(length)),
    flush: async () => {},
    onResize(listener: (size: number) => Promise<void> | void) {
      resizeDevice = async (size) => {
        await file.truncate(size);
        await listener((backend.size = size));
      };
      return () => {};
    },
  };
  return backend;
}

export const commands = {
  /** Comes with the mount's descriptor, and the handover's if there are `requests`. */
  prepare(connection: FuseConnection, requests?: string[]) {
    const log = { ...silentLog, error: (_: object, message: string) => void errors.push(message) };
    server = new FuseServer({
      descriptor: arrived[0],
      connection,
      handover: requests && { descriptor: arrived[1], requests },
      log,
    });
    for (const descriptor of arrived) closeSync(descriptor);
  },
  serveMemory: () => server.serve(observed<FileSystem>(memory)),
  serveDevice: async (name: string, path: string, readOnly: boolean) =>
    serveDeviceFile(server, name, observed(await fileBackend(path, readOnly))),
  resizeDevice: (size: number) => resizeDevice(size),
  stop: async () => (handover = await server.stop())?.requests,
  ended: () => server.ended,
  save: (path: string) => writeFileSync(path, serialize(memory.inodes)),
  load: (path: string) => void (memory.inodes = deserialize(readFileSync(path))),

  hold: (method: string) => void holds.set(method, deferred()),
  release(method: string) {
    holds.get(method)!.resolve();
    holds.delete(method);
  },
  failWith(method: string, code?: string) {
    if (code) faults.set(method, code);
    else faults.delete(method);
  },
  setOpenFlags: (flags: Omit<OpenFile, 'handle'>) => void (memory.openFlags = flags),
  /** The arguments of each call to `method` since `clearCalls`. */
  calls: (method: string) => calls.filter((call) => call.method === method).map((call) => call.args),
  clearCalls: () => void calls.splice(0),
  takeErrors: () => errors.splice(0),
  lookups: (directory: string) =>
    [...memory.get(nodeOf(directory)).children.values()].map((node) => memory.get(node).lookups),

  // Changes behind the kernel's back, and ways to tell it.
  store: (path: string, offset: number, text: string) => memory.store(nodeOf(path), offset, Buffer.from(text)),
  rename: (directory: string, name: string, newName: string) => {
    const parent = nodeOf(directory);
    memory.rename({
      parent,
      name: Buffer.from(name),
      newParent: parent,
      newName: Buffer.from(newName),
      mode: 'replace',
    });
  },
  invalidateAttributes: (path: string) => server.cache.invalidateAttributes(nodeOf(path)),
  invalidateData: (path: string, offset?: number, length?: number) =>
    server.cache.invalidateData(nodeOf(path), offset, length),
  async invalidateEntries(directory: string, names: string[]) {
    await Promise.all(names.map((name) => server.cache.invalidateEntry(nodeOf(directory), Buffer.from(name))));
  },
};

const channel = new Channel(3, {
  async onMessage({ id, name, args }: any, descriptors) {
    arrived = descriptors;
    try {
      const value = await (commands as any)[name](...args);
      const passed = name === 'stop' && handover ? [handover.descriptor] : [];
      channel.send({ id, value }, passed);
    } catch (error) {
      channel.send({ id, error: (error as Error).stack });
    }
  },
  onClose: () => process.exit(),
});
