import { toError } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { EngineUnavailableError, type VolumeStatus } from '../engine/client.js';
import type { Kubernetes } from '../kube/index.js';
import { findMount } from '../linux/index.js';
import { Call, type Locks } from './call.js';
import type { HealthEntry } from './messages.js';
import { isStagedOn } from './mount-identity.js';
import type { NodeVolumes } from './node-volumes.js';
import { parseSecrets } from './secrets.js';
import type { StagedVolume } from './staged-volumes.js';

const ENGINE_STATES: Record<VolumeStatus['health'], HealthEntry | undefined> = {
  healthy: undefined,
  attaching: { status: 'INACCESSIBLE', reason: 'VolumeAttaching', message: 'the volume is being attached' },
  recovering: { status: 'DEGRADED', reason: 'VolumeRecovering', message: 'I/O waits, and will go on by itself' },
  fenced: { status: 'INACCESSIBLE', reason: 'VolumeFenced', message: 'the volume was taken from this node' },
  dead: { status: 'INACCESSIBLE', reason: 'VolumeDead', message: 'the engine does not serve the volume any more' },
};

/** What is wrong with a staged volume, if anything. It never waits for Ceph or for the mount. */
export async function diagnose(
  volume: StagedVolume,
  volumes: NodeVolumes,
  call: Call,
): Promise<HealthEntry | undefined> {
  let status: VolumeStatus | undefined;
  try {
    status = await volumes.engine.status(volume.volumeId, { signal: call.signal });
  } catch (error) {
    if (!(error instanceof EngineUnavailableError)) throw error;
    return { status: 'INACCESSIBLE', reason: 'EngineNotRunning', message: error.message };
  }
  if (status?.refusedUser) {
    const advice =
      "put its new key in the volume's node-stage Secret; if that names another user now, restart the engine";
    const message = `the monitors refuse the key of client.${status.refusedUser}: ${advice}`;
    return { status: 'DEGRADED', reason: 'KeyRefused', message };
  }
  // Before `recovering`, which promises that I/O goes on, and is what a loss comes with at first.
  if (status?.dataLost) {
    const message = ['files have lost unsynced data or locks', status.problem].filter(Boolean).join(': ');
    return { status: 'DEGRADED', reason: 'DataLost', message };
  }
  const state = ENGINE_STATES[status?.health ?? 'dead'];
  if (state) return { ...state, message: [state.message, status?.problem].filter(Boolean).join(': ') };
  if (!(await isStagedOn(volume, status))) {
    return { status: 'INACCESSIBLE', reason: 'NotMounted', message: `the volume is not on ${volume.stagingPath}` };
  }
  const mount = volume.access.block ? undefined : await findMount(volume.stagingPath);
  if (
    mount?.options.includes('rw') &&
    mount.superOptions.some((option) => /^(ro|emergency_ro|shutdown)$/.test(option))
  ) {
    const message = 'the file system stopped writing after an error; see the kernel log';
    return { status: 'DEGRADED', reason: 'FileSystemReadOnly', message };
  }
  return status?.problem ? { status: 'DEGRADED', reason: 'SlowRequests', message: status.problem } : undefined;
}

const ROUND_MS = 3000;
const VISIT_MS = 60_000;
const PAUSE_AFTER_FAILURE_MS = 20_000;

const MAY_LACK_MONITORS = new Set(['VolumeRecovering', 'SlowRequests', 'KeyRefused']);

/** How long a trouble must last to be worth an Event. A handover or a worker's restart on a busy node is not. */
const PATIENCE_MS: Record<string, number> = {
  VolumeRecovering: 30_000,
  SlowRequests: ROUND_MS / 2,
  KeyRefused: PAUSE_AFTER_FAILURE_MS / 2,
};

/** Remembers since when each volume has had its present trouble. */
export class HealthDebouncer {
  readonly #present = new WeakMap<object, { reason: string; since: number }>();

  /** Notes what was seen, and says whether it has lasted long enough to be reported. */
  note(volume: object, reason: string | undefined, now = performance.now()): boolean {
    if (reason === undefined) {
      this.#present.delete(volume);
      return false;
    }
    const known = this.#present.get(volume);
    const since = known?.reason === reason ? known.since : now;
    this.#present.set(volume, { reason, since });
    return now - since >= (PATIENCE_MS[reason] ?? 0);
  }
}

/** Does what no call from the kubelet prompts: Events, reviving dead volumes, new monitors, rotated keys, and detaches that are owed. */
export class NodeReconciler {
  readonly #timer = setInterval(() => this.#round(), ROUND_MS).unref();
  /** A volume is left alone while its call is here. */
  readonly #visits = new Map<string, Call>();
  readonly #troubles = new HealthDebouncer();
  readonly #nextFetch = new WeakMap<StagedVolume, number>();
  #stopped = false;

  constructor(
    private readonly volumes: NodeVolumes,
    private readonly kubernetes: Kubernetes | undefined,
    private readonly locks: Locks,
    private readonly log: Log,
  ) {}

  stop(): void {
    this.#stopped = true;
    clearInterval(this.#timer);
    for (const call of this.#visits.values()) call.stop();
  }

  #round(): void {
    for (const volume of this.volumes.records.all()) {
      const { volumeId, state } = volume;
      if (state !== 'staging' && !this.#visits.has(volumeId)) void this.#visit(volume);
    }
  }

  async #visit(volume: StagedVolume): Promise<void> {
    const { volumeId } = volume;
    const call = new Call('recovery', this.log, this.locks);
    const timer = setTimeout(() => call.timeOut(), VISIT_MS);
    this.#visits.set(volumeId, call);
    try {
      await this.#tend(volume, call);
      this.#visits.delete(volumeId);
    } catch (error) {
      // A visit that our own shutdown cut short says nothing about the volume.
      if (this.#stopped) return;
      const message = `could not recover the volume: ${toError(error).message}`;
      this.log.warn({ volumeId }, message);
      this.volumes.attachments.warn(volumeId, 'VolumeRecoveryFailed', message);
      setTimeout(() => this.#visits.delete(volumeId), PAUSE_AFTER_FAILURE_MS).unref();
    } finally {
      clearTimeout(timer);
      call.end();
    }
  }

  async #tend(volume: StagedVolume, call: Call): Promise<void> {
    const { volumes, kubernetes } = this;
    const { volumeId } = volume;
    const isBusy = (): boolean => this.locks.has(`volume ${volumeId}`);
    if (volume.state === 'detaching') return isBusy() ? undefined : volumes.unstage(volumeId, volume.stagingPath, call);
    const trouble = await diagnose(volume, volumes, call);
    if (trouble && MAY_LACK_MONITORS.has(trouble.reason)) {
      await volumes.attachments.offerMonitors(volume, call).catch((error: Error) => {
        this.log.warn({ volumeId, error: error.message }, "cannot give the engine config.json's monitors");
      });
    }
    // The kubelet may have unstaged it meanwhile, or be doing so.
    if (volumes.records.get(volumeId) !== volume || isBusy()) return;
    const lasting = this.#troubles.note(volume, trouble?.reason);
    if (trouble && lasting) volumes.attachments.warn(volumeId, trouble.reason, trouble.message);
    if (kubernetes && trouble?.reason === 'VolumeDead') await volumes.reattach(volume, kubernetes, call);
    if (kubernetes && trouble?.reason === 'KeyRefused') await this.#fetchKey(volume, kubernetes, call);
  }

  /** Secrets are read only when a key is refused, and then sparingly: a node may have many volumes. */
  async #fetchKey(volume: StagedVolume, kubernetes: Kubernetes, { signal }: Call): Promise<void> {
    if (performance.now() < (this.#nextFetch.get(volume) ?? 0)) return;
    this.#nextFetch.set(volume, performance.now() + PAUSE_AFTER_FAILURE_MS);
    const persistent = await kubernetes.volume(volume.volumeId, { signal });
    if (!persistent) return;
    const login = parseSecrets(await kubernetes.stageSecrets(persistent, { signal }));
    await this.volumes.engine.replaceKey(volume.volumeId, login, { signal });
  }
}
