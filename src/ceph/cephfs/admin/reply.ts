import type { z } from 'zod';
import type { CommandResult } from '../../rados/index.js';
import { CephError, toError } from '../../support/errors.js';

/** A command's JSON output. Fields that the schema lacks are dropped, since newer releases add some. */
export function parseReply<T>(prefix: string, { output }: CommandResult, schema: z.ZodType<T>): T {
  try {
    return schema.parse(JSON.parse(output.toString()));
  } catch (cause) {
    throw new CephError('EBADMSG', `${prefix} gave an unexpected reply: ${toError(cause).message}`, { cause });
  }
}
