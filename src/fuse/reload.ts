/** The server's system calls on its own mount, which make the kernel ask for a node's attributes. */
import { constants } from 'node:os';
import { Encoder } from '../ceph/encoding/encoder.js';
import type { Log } from '../ceph/support/log.js';
import { readMounts, systemError, touchByHandle, type MountedAt } from '../linux/index.js';
import type { AttributeChanges } from './file-system.js';
import type { ReloadOutcome, ReloadWay } from './kernel-cache.js';

const { ENOENT, ENOTDIR, EROFS, ESTALE, EXDEV } = constants.errno;
const FILEID_INO64_GEN = 0x81;
/** An access time of some 35,000 years ago, which no program means. */
const RELOAD_SECONDS = -(2 ** 40) - 0x63_6c;

/** Whether a `setattr` is the server's own. Its answer must change nothing, and wait for no lock of the kernel's. */
export function isReload({ atime, mtime }: AttributeChanges): boolean {
  return typeof atime === 'object' && atime.seconds === RELOAD_SECONDS && mtime === undefined;
}

/** The node id in halves, the high one first, and the generation. */
function handleOf(node: bigint): { type: number; bytes: Buffer } {
  const halves = new Encoder().u32(Number(node >> 32n)).u32(Number(BigInt.asUintN(32, node)));
  return { type: FILEID_INO64_GEN, bytes: halves.u32(0).finish() };
}

export class Reloader {
  #complained = false;

  /** `place` is undefined for a mount that is not in this mount namespace. */
  constructor(
    private place: MountedAt | undefined,
    private readonly log: Log,
  ) {}

  async reload(node: bigint, way: ReloadWay): Promise<ReloadOutcome> {
    const touch = async (): Promise<number> =>
      this.place ? touchByHandle(this.place, handleOf(node), way === 'setattr' ? RELOAD_SECONDS : undefined) : -ENOENT;
    let result = await touch();
    if ((result === -EXDEV || result === -ENOENT || result === -ENOTDIR) && (await this.#findAgain()))
      result = await touch();
    // A node that the kernel does not know has no old attributes either.
    if (result >= 0 || result === -ESTALE) return 'done';
    if (result === -EROFS) return 'read-only';
    if (!this.#complained) {
      const err = systemError(result, `reach the mount at ${this.place?.mountPoint ?? 'any path'}`);
      this.log.warn({ err }, "a size that another client has changed may reach this mount's programs late");
    }
    this.#complained = true;
    return 'unreachable';
  }

  /** The mount may have been moved, or live on in a bind mount only. */
  async #findAgain(): Promise<boolean> {
    const { place } = this;
    if (!place) return false;
    const others = (await readMounts()).filter(
      ({ device, mountPoint }) => device === place.device && mountPoint !== place.mountPoint,
    );
    const best = others.find(({ root, options }) => root === '/' && options.includes('rw')) ?? others[0];
    if (best) this.place = { mountPoint: best.mountPoint, device: place.device };
    return best !== undefined;
  }
}
