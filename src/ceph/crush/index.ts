export { decodeCrushMap, type CrushMap } from './crush-map.js';
export { hash2, stringHash, StringHashType } from './hash.js';
export { evaluateRule } from './rule.js';
export { NO_OSD } from './hierarchy.js';
