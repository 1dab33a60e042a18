import { CephError } from '../support/errors.js';

/** A daemon has not shown that it knows our key or can read our ticket, so it may be anybody. */
export class Unproven extends CephError {
  override name = 'Unproven';

  constructor(reason: string) {
    super('EACCES', `it did not prove that it knows the key: ${reason}`);
  }
}
