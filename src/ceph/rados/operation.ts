import { decodeAddress, type EntityAddress } from '../encoding/address.js';
import { Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder, totalLength } from '../encoding/encoder.js';
import { decodeEntityName, type EntityName } from '../encoding/entity.js';
import { CephError } from '../support/errors.js';
import { Opcode, Step, StepFlag, type Output } from './step.js';

/** The bytes stay in use until the request ends, and may be sent again: never change them. */
export type Payload = Buffer | readonly Buffer[];

/** CephFS's truncation state for one object, which lets the OSD apply a truncate that it has not seen yet. */
export interface Truncation {
  sequence: number;
  size: number | bigint;
}

export interface ObjectStat {
  size: number;
  modifiedAt: Date;
}

export interface OmapRange {
  after?: string;
  prefix?: string;
  /** The OSD may return fewer, and then sets `more`. */
  limit?: number;
}

export interface OmapPage {
  entries: Map<string, Buffer>;
  more: boolean;
}

export interface Watcher {
  name: EntityName;
  cookie: bigint;
  timeoutSeconds: number;
  address: EntityAddress;
}

export interface SparseExtent {
  offset: number;
  data: Buffer;
}

const Comparison = { equal: 1, notEqual: 2, greater: 3, atLeast: 4, less: 5, atMost: 6 } as const;
type ComparisonName = keyof typeof Comparison;

type Entries = Iterable<readonly [string, Buffer | string]>;

const DEFAULT_PAGE = 1024;

const asIs = (bytes: Buffer): Buffer => bytes;
const asList = (data: Payload): readonly Buffer[] => (Buffer.isBuffer(data) ? [data] : data);
const asBytes = (value: Buffer | string): Buffer => (typeof value === 'string' ? Buffer.from(value) : value);
const encodeKeys = (keys: Iterable<string>): Buffer => new Encoder().list(keys, (e, key) => e.string(key)).finish();
const decodeEntries = (decoder: Decoder): Map<string, Buffer> =>
  decoder.map(
    (d) => d.string(),
    (d) => d.blob(),
  );

/**
 * Steps that an OSD applies to one object, in order and as one transaction. A step that returns something gives an
 * `Output`, whose `value` is there once `Pool.operate` has resolved. An operation that writes returns no output.
 */
export class Operation {
  readonly steps: Step<unknown>[] = [];
  writes = false;

  /** Adds a step that has no method here. */
  add<T>(step: Step<T>): Step<T> {
    this.steps.push(step);
    return step;
  }

  #change(step: Step<unknown>): this {
    this.writes = true;
    this.steps.push(step);
    return this;
  }

  /** Lets the operation go on if the step added last fails. That step's `value` then throws its error. */
  mayFail(): this {
    this.steps.at(-1)!.flags |= StepFlag.failOk;
    return this;
  }

  /** Comes back short at the end of the object. The result is a view of a larger receive buffer. */
  read(offset: number, length: number, truncation?: Truncation): Output<Buffer> {
    // To an OSD, a length of zero means "everything".
    if (length === 0) return this.add(new Step(Opcode.stat, undefined, [], () => EMPTY));
    return this.add(new Step(Opcode.read, extent(offset, length, truncation), [], asIs));
  }

  readAll(): Output<Buffer> {
    return this.add(new Step(Opcode.read, undefined, [], asIs));
  }

  /** The allocated extents within a range; the rest is zeros. */
  sparseRead(offset: number, length: number): Output<SparseExtent[]> {
    return this.add(new Step(Opcode.sparseRead, extent(offset, length), [], decodeSparseExtents));
  }

  stat(): Output<ObjectStat> {
    return this.add(new Step(Opcode.stat, undefined, [], decodeStat));
  }

  /** Fails the operation with ENOENT if the object is missing. */
  assertExists(): this {
    this.stat();
    return this;
  }

  /** Fails the operation with ERANGE if the object is newer than `version`, and EOVERFLOW if it is older. */
  assertVersion(version: number): this {
    this.add(new Step(Opcode.assertVersion, new Encoder(16).u64(0).u64(version).finish()));
    return this;
  }

  /** With `exclusive`, fails with EEXIST if the object is there. */
  create({ exclusive = false } = {}): this {
    const step = new Step(Opcode.create);
    if (exclusive) step.flags |= StepFlag.exclusive;
    return this.#change(step);
  }

  write(offset: number, data: Payload, truncation?: Truncation): this {
    const input = asList(data);
    return this.#change(new Step(Opcode.write, extent(offset, totalLength(input), truncation), input));
  }

  writeFull(data: Payload): this {
    const input = asList(data);
    return this.#change(new Step(Opcode.writeFull, extent(0, totalLength(input)), input));
  }

  append(data: Payload): this {
    const input = asList(data);
    return this.#change(new Step(Opcode.append, extent(0, totalLength(input)), input));
  }

  /** Fills `length` bytes, a multiple of the pattern's length, with the pattern. */
  writeSame(offset: number, length: number, pattern: Buffer): this {
    const fields = new Encoder(24).u64(offset).u64(length).u64(pattern.length).finish();
    return this.#change(new Step(Opcode.writeSame, fields, [pattern]));
  }

  zero(offset: number, length: number, truncation?: Truncation): this {
    // An OSD of 16.2 aborts on it.
    if (length === 0) throw new CephError('EINVAL', 'the length of a range to zero must not be 0');
    return this.#change(new Step(Opcode.zero, extent(offset, length, truncation)));
  }

  truncate(size: number, truncation?: Truncation): this {
    return this.#change(new Step(Opcode.truncate, extent(size, 0, truncation)));
  }

  remove(): this {
    return this.#change(new Step(Opcode.delete));
  }

  /** Creates the object if it is missing. */
  setAllocationHint(objectSize: number, writeSize: number): this {
    const fields = new Encoder(16).u64(objectSize).u64(writeSize).finish();
    return this.#change(new Step(Opcode.setAllocationHint, fields)).mayFail();
  }

  /** Calls a class method that only reads. */
  call(className: string, method: string, input: Buffer = EMPTY): Output<Buffer> {
    return this.add(callStep(className, method, [input]));
  }

  /** Calls a class method that writes. The client has to know, so that it holds the request while the pool is full. */
  callWrite(className: string, method: string, input: Payload = EMPTY): this {
    return this.#change(callStep(className, method, asList(input)));
  }

  /** Fails with ENODATA if the object lacks it. */
  getXattr(name: string): Output<Buffer> {
    return this.add(xattrStep(Opcode.getXattr, name, EMPTY));
  }

  getXattrs(): Output<Map<string, Buffer>> {
    return this.add(new Step(Opcode.getXattrs, undefined, [], (bytes) => decodeEntries(new Decoder(bytes))));
  }

  setXattr(name: string, value: Buffer | string): this {
    return this.#change(xattrStep(Opcode.setXattr, name, asBytes(value)));
  }

  removeXattr(name: string): this {
    return this.#change(xattrStep(Opcode.removeXattr, name, EMPTY));
  }

  /**
   * Fails the operation with ECANCELED unless "`value` `comparison` the stored value" holds. A number is compared with
   * a stored decimal string.
   */
  compareXattr(name: string, comparison: ComparisonName, value: Buffer | string | number | bigint): this {
    const numeric = typeof value === 'number' || typeof value === 'bigint';
    const bytes = numeric ? new Encoder(8).u64(value).finish() : asBytes(value);
    this.add(xattrStep(Opcode.compareXattr, name, bytes, Comparison[comparison], numeric ? 2 : 1));
    return this;
  }

  omapList({ after = '', prefix = '', limit = DEFAULT_PAGE }: OmapRange = {}): Output<OmapPage> {
    const input = new Encoder().string(after).u64(limit).string(prefix).finish();
    return this.add(omapStep(Opcode.omapGetValues, input, (d) => ({ entries: decodeEntries(d), more: d.bool() })));
  }

  /** Keys that are not set are left out. */
  omapGet(keys: Iterable<string>): Output<Map<string, Buffer>> {
    return this.add(omapStep(Opcode.omapGetByKeys, encodeKeys(keys), decodeEntries));
  }

  omapSet(entries: Entries): this {
    const input = new Encoder().list(entries, (e, [key, value]) => e.string(key).blob(asBytes(value))).finish();
    return this.#change(omapStep(Opcode.omapSet, input));
  }

  omapRemove(keys: Iterable<string>): this {
    return this.#change(omapStep(Opcode.omapRemoveKeys, encodeKeys(keys)));
  }

  omapClear(): this {
    return this.#change(new Step(Opcode.omapClear));
  }

  /** Fails the operation with ECANCELED unless each key has its value. A key that is not set equals ''. */
  omapAssert(entries: Entries): this {
    const input = new Encoder().list(entries, (e, [key, value]) => {
      e.string(key).blob(asBytes(value)).i32(Comparison.equal);
    });
    this.add(omapStep(Opcode.omapCompare, input.finish()));
    return this;
  }

  listWatchers(): Output<Watcher[]> {
    return this.add(new Step(Opcode.listWatchers, undefined, [], decodeWatchers));
  }
}

function extent(offset: number, length: number, truncation?: Truncation): Buffer {
  const fields = new Encoder(truncation ? 28 : 16).u64(offset).u64(length);
  if (truncation) fields.u64(truncation.size).u32(truncation.sequence);
  return fields.finish();
}

function callStep(className: string, method: string, input: readonly Buffer[]): Step<Buffer> {
  const fields = new Encoder(7).u8(className.length).u8(method.length).u8(0).u32(totalLength(input)).finish();
  const step = new Step(Opcode.call, fields, [Buffer.from(className + method, 'latin1'), ...input], asIs);
  step.detail = `${className}.${method}`;
  return step;
}

function xattrStep(opcode: number, name: string, value: Buffer, comparison = 0, mode = 0): Step<Buffer> {
  const nameBytes = Buffer.from(name);
  const fields = new Encoder(10).u32(nameBytes.length).u32(value.length).u8(comparison).u8(mode).finish();
  return new Step(opcode, fields, [nameBytes, value], asIs);
}

function omapStep<T>(opcode: number, input: Buffer, decode?: (decoder: Decoder) => T): Step<T> {
  return new Step(opcode, extent(0, input.length), [input], decode && ((bytes) => decode(new Decoder(bytes))));
}

function decodeStat(bytes: Buffer): ObjectStat {
  const decoder = new Decoder(bytes);
  const size = decoder.u64();
  const { seconds, nanoseconds } = decoder.time();
  return { size, modifiedAt: new Date(seconds * 1000 + nanoseconds / 1e6) };
}

function decodeSparseExtents(bytes: Buffer): SparseExtent[] {
  const decoder = new Decoder(bytes);
  const ranges = decoder.list((d) => ({ offset: d.u64(), length: d.u64() }));
  const data = new Decoder(decoder.blob());
  const extents = ranges.map(({ offset, length }) => ({ offset, data: data.raw(length) }));
  if (data.remaining > 0) throw new CephError('EBADMSG', 'a sparse read returned data outside its extents');
  return extents;
}

function decodeWatchers(bytes: Buffer): Watcher[] {
  const decoder = new Decoder(bytes);
  const decodeWatcher = (): Watcher => ({
    name: decodeEntityName(decoder),
    cookie: decoder.bigU64(),
    timeoutSeconds: decoder.u32(),
    address: decodeAddress(decoder),
  });
  return decoder.struct('obj_list_watch_response_t', 1, () =>
    decoder.list(() => decoder.struct('watch_item_t', 2, decodeWatcher)),
  );
}
