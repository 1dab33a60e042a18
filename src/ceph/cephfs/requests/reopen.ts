import { constants } from 'node:fs';
import type { Encoder } from '../../encoding/encoder.js';
import type { Inode } from '../cache/inode.js';
import type { Capabilities } from '../caps/capabilities.js';
import { Cap } from '../wire/constants.js';
import type { Caller } from '../wire/request.js';
import { pathOf } from './request.js';
import type { Requests } from './requests.js';

interface ReopenHost {
  readonly requests: Pick<Requests, 'run'>;
  readonly caps: Pick<Capabilities, 'noteWriter'>;
  readonly options: { caller: Caller };
}

/** Opens a file at the MDS, which is how it learns what we want of an inode for which we have no capability. */
export async function reopen(client: ReopenHost, inode: Inode, newWriter?: Caller): Promise<void> {
  const writes = inode.wanted & Cap.Fw || inode.caps.unsaved;
  // The request covers all who have the file open, and the key may not let a later one write.
  const firstWriter = Array.from(inode.file?.handles ?? []).find((handle) => handle.writable);
  const writer = writes ? (inode.caps.writer ?? firstWriter?.caller) : undefined;
  const caller = newWriter ?? writer ?? inode.file?.opener ?? client.options.caller;
  const flags = !writes ? constants.O_RDONLY : inode.file?.readers ? constants.O_RDWR : constants.O_WRONLY;
  const args = (encoder: Encoder): unknown => encoder.u32(flags).zeros(16).i32(-1);
  await client.requests.run({ op: 'open', caller, subject: inode, path: pathOf(inode), args });
  if (writes) client.caps.noteWriter(inode, caller);
}
