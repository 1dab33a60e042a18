import { invalid } from './errors.js';
import type { Fields } from './messages.js';

const TRUE = new Set(['1', 't', 'T', 'true', 'True', 'TRUE']);
const FALSE = new Set(['0', 'f', 'F', 'false', 'False', 'FALSE']);

/** In Go's spellings. Undefined for any other text. */
export const parseBoolean = (text: string): boolean | undefined =>
  TRUE.has(text) ? true : FALSE.has(text) ? false : undefined;

/** Reads class parameters or a volume context. Errors name the field; unknown keys are left alone, as in ceph-csi. */
export class Parameters {
  constructor(
    readonly values: Fields,
    private readonly origin: 'parameters' | 'volume_context',
  ) {}

  field(key: string): string {
    return `${this.origin}.${key}`;
  }

  invalid(key: string, problem: string): Error {
    return invalid(this.field(key), problem);
  }

  required(key: string): string {
    const value = this.optional(key);
    if (value === undefined) throw this.invalid(key, 'is required');
    return value;
  }

  optional(key: string): string | undefined {
    if (this.values[key] === '') throw this.invalid(key, 'must not be empty');
    return this.values[key];
  }

  boolean(key: string): boolean | undefined {
    const value = this.values[key];
    if (!value) return undefined;
    const parsed = parseBoolean(value);
    if (parsed === undefined) throw this.invalid(key, 'must be true or false');
    return parsed;
  }

  positiveInteger(key: string): number | undefined {
    const value = this.optional(key);
    if (value === undefined) return undefined;
    if (!/^[1-9]\d{0,14}$/.test(value)) throw this.invalid(key, 'must be a positive whole number');
    return Number(value);
  }

  /** The items of a comma-separated list. */
  list(key: string): string[] {
    return splitList(this.values[key] ?? '');
  }

  /** The start of the names that a class gives its images, subvolumes or snapshots. */
  namePrefix(key: string): string | undefined {
    const prefix = this.optional(key);
    if (prefix === undefined || /^[a-z\d][\w.-]{0,63}$/i.test(prefix)) return prefix;
    throw this.invalid(key, 'must be 1 to 64 letters, digits, ".", "_" or "-", and start with a letter or digit');
  }

  /** Ignoring a request for encryption would store data in the clear. */
  refuseEncryption(): void {
    if (this.boolean('encrypted'))
      throw this.invalid('encrypted', 'is not supported: cephlet does not encrypt volumes');
  }

  refuse(keys: RegExp, why: string): void {
    const key = Object.keys(this.values).find((name) => this.values[name] && keys.test(name));
    if (key) throw this.invalid(key, `is not supported: ${why}`);
  }

  /** The values under `keys` that are set. */
  pick(keys: readonly string[]): Fields {
    return Object.fromEntries(Object.entries(this.values).filter(([key, value]) => value && keys.includes(key)));
  }
}

export function splitList(text: string): string[] {
  return text
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}
