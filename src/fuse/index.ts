export { blockMountsPassSyncfs, isFuseMount, type BlockDeviceChoice } from './block-mount.js';
export { serveDeviceFile, type FileBackend } from './device-file.js';
export * from './file-system.js';
export type { KernelCache, ReloadOutcome, ReloadWay } from './kernel-cache.js';
export { mountFuse, pidNamespace, type FuseConnection, type FuseMount, type FuseMountOptions } from './mount.js';
export { isReload } from './reload.js';
export { FuseServer, type FuseHandover } from './server.js';
