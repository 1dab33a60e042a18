import type { CapState } from '../cache/cap-state.js';
import type { Inode } from '../cache/inode.js';

/** An inode's cap state, to be changed. Nothing outside `caps/` may import this module. */
export const editCaps = (inode: Inode): CapState => inode.caps as CapState;
