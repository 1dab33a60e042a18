// What the node needs from Linux and Node lacks. Failures are CephErrors whose `code` is the errno. Calls that can block
// run on threads of their own; aborting one ends the wait, but the call may still take effect.
export {
  describeDevice,
  deviceAttribute,
  deviceNumber,
  deviceUsers,
  ensureDeviceNode,
  flushDevice,
  listLoops,
} from './block-device.js';
export { Channel, type ChannelListener } from './channel.js';
export {
  DescriptorWatch,
  duplicate,
  ioctlNow,
  readNow,
  tryLockFile,
  WOULD_BLOCK,
  writeIsolated,
  writeNow,
  writeUnlessStuck,
} from './descriptor.js';
export { touchByHandle, type MountedAt } from './file-handle.js';
export {
  checkFileSystem,
  FILE_SYSTEM_TYPES,
  formatIfBlank,
  growFileSystem,
  needsGrowing,
  type FileSystemType,
  type MountedVolume,
} from './file-system-tools.js';
export { attachLoop, detachLoop, findLoop, resizeLoop } from './loop.js';
export { tuneMemoryForData, tuneMemoryForWaiting } from './memory.js';
export { dropMountCopies } from './mount-copies.js';
export { canonicalPath, findMount, mountHolding, readMounts, type Mount } from './mount-info.js';
export { probeMount } from './mount-probe.js';
export { parseMountOptions, splitMountOptions } from './mount-options.js';
export { abortFuse, bindMount, mount, rejectedOption, unmount, unmountTop } from './mount.js';
export { netlinkAttribute, type NetlinkAttributes } from './netlink-message.js';
export { NetlinkFamily } from './netlink.js';
export { probeDevice, type DeviceContent, type Extent } from './probe.js';
export { setIoFlusher } from './process.js';
export { runProgram } from './program.js';
export { O_PATH, systemError, withOpen } from './system-call.js';
export {
  connectUnix,
  listenUnix,
  peerCredentials,
  rootOnly,
  shutdownSocket,
  socketPair,
  type UnixListener,
} from './unix-socket.js';
export { volumeStats, type VolumeStats } from './volume-stats.js';
