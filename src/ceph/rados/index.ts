export { formatAddress, type EntityAddress } from '../encoding/address.js';
export type { WireMode } from '../messenger/messenger.js';
export type { Command, CommandOptions, CommandResult } from '../mon/command.js';
export type { Usage } from '../mon/monitor-messages.js';
export { BLOCKLISTED, CephError, hasCode, type ErrorCode } from '../support/errors.js';
export type { Log } from '../support/log.js';
export { CancelledError, type CallOptions } from '../support/wait.js';
export { RadosClient, type ConnectOptions, type Credentials } from './client.js';
export { loadCredentials, type CredentialSources } from './local-config.js';
export type { NotifyOptions, NotifyResult, WatcherId } from './notify.js';
export {
  Operation,
  type ObjectStat,
  type OmapPage,
  type OmapRange,
  type Payload,
  type SparseExtent,
  type Truncation,
  type Watcher,
} from './operation.js';
export type { Pool } from './pool.js';
export type { OperateOptions, OperateResult } from './request.js';
export type { Output } from './step.js';
export { NO_SNAPSHOT, type SnapContext } from './target.js';
export type { Notification, Watch, WatchHandlers, WatchOptions } from './watch.js';
