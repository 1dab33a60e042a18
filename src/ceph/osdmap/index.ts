export { NO_OSD, stringHash, StringHashType } from '../crush/index.js';
export { OsdMap } from './osd-map.js';
export type { Placement } from './placement.js';
export { objectHash, pgSeedOf, type PoolInfo } from './pool.js';
