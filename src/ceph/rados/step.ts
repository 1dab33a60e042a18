import { EMPTY } from '../encoding/encoder.js';
import { CephError } from '../support/errors.js';

/** CEPH_OSD_OP_*: 0x1000 reads and 0x2000 writes; 0x200 is data, 0x300 an attribute and 0x400 a class call. */
export const Opcode = {
  read: 0x1201,
  stat: 0x1202,
  sparseRead: 0x1205,
  notify: 0x1206,
  notifyAck: 0x1207,
  assertVersion: 0x1208,
  listWatchers: 0x1209,
  omapGetValues: 0x1212,
  omapGetByKeys: 0x1214,
  omapCompare: 0x1219,
  getXattr: 0x1301,
  getXattrs: 0x1302,
  compareXattr: 0x1303,
  call: 0x1401,
  write: 0x2201,
  writeFull: 0x2202,
  truncate: 0x2203,
  zero: 0x2204,
  delete: 0x2205,
  append: 0x2206,
  create: 0x220d,
  watch: 0x220f,
  omapSet: 0x2215,
  omapClear: 0x2217,
  omapRemoveKeys: 0x2218,
  setAllocationHint: 0x2223,
  writeSame: 0x2226,
  setXattr: 0x2301,
  removeXattr: 0x2304,
} as const;

export const StepFlag = { exclusive: 0x1, failOk: 0x2 } as const;

const NAMES = new Map<number, string>(Object.entries(Opcode).map(([name, opcode]) => [opcode, name]));

/** What one step returned. */
export interface Output<T> {
  /** Throws if the step failed or has not run. */
  readonly value: T;
  /** Whether a step that `mayFail` did. */
  readonly failed: boolean;
}

/** One ceph_osd_op with its input and, after the reply, its output. */
export class Step<T = void> implements Output<T> {
  flags = 0;
  /** Names the step in errors better than its opcode does. */
  detail: string | undefined;
  result: number | undefined;
  output = EMPTY;

  constructor(
    readonly opcode: number,
    /** The start of ceph_osd_op's 28-byte union; the rest is zeros. */
    readonly fields: Buffer = EMPTY,
    readonly input: readonly Buffer[] = [],
    private readonly decode?: (output: Buffer) => T,
  ) {}

  get name(): string {
    return this.detail ?? NAMES.get(this.opcode) ?? `opcode ${this.opcode}`;
  }

  get failed(): boolean {
    return this.result !== undefined && this.result < 0;
  }

  get value(): T {
    if (this.result === undefined) throw new CephError('EINPROGRESS', `${this.name} has no result yet`);
    if (this.result < 0) throw CephError.fromResult(this.result, this.name);
    return this.decode?.(this.output) as T;
  }
}
