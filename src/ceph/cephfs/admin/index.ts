export { listFileSystems, type FileSystemInfo } from './file-systems.js';
export { SubvolumeGroup, type CloneStatus, type SubvolumeInfo } from './subvolumes.js';
