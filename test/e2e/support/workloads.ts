import { randomBytes } from 'node:crypto';
import { attempt, run } from '../../harness/process.js';
import { uniqueName } from '../../harness/cluster.js';
import { PATIENCE_MS, type Kubectl } from './kubectl.js';

const MIB = 2 ** 20;
/** XFS needs 300 MiB. */
export const SMALL = 320 * MIB;
export const LARGE = 2 * SMALL;
/** In the spelling that Kubernetes reports back. */
export const request = (bytes: number) => ({ resources: { requests: { storage: `${bytes / MIB}Mi` } } });
export const FS_GROUP = 4242;

export const KINDS = {
  ext4: { storageClassName: 'cephlet-e2e-rbd', accessModes: ['ReadWriteOnce'] },
  xfs: { storageClassName: 'cephlet-e2e-xfs', accessModes: ['ReadWriteOnce'] },
  block: { storageClassName: 'cephlet-e2e-rbd', accessModes: ['ReadWriteOnce'], volumeMode: 'Block' },
  cephfs: { storageClassName: 'cephlet-e2e-cephfs', accessModes: ['ReadWriteMany'] },
};
export type Kind = keyof typeof KINDS;

export interface Claim {
  name: string;
  kind: Kind;
}

/** Where a pod finds a claim, which is a directory or a device. A pod has at most one claim of each kind. */
export const pathOf = (kind: Kind) => `/volumes/${kind}`;
/** Somewhere to write on a claim of any kind. */
export const fileOn = (kind: Kind, name: string) => (kind === 'block' ? pathOf(kind) : `${pathOf(kind)}/${name}`);
export const randomText = () => randomBytes(2048).toString('hex');

export class Pod {
  constructor(
    readonly kubectl: Kubectl,
    readonly name: string,
    readonly node: string,
    readonly claims: Claim[],
  ) {}

  shellCommand(script: string) {
    return this.kubectl.command('exec', this.name, '--', 'sh', '-ec', script);
  }

  async sh(script: string) {
    return (await run(this.shellCommand(script), { timeoutMs: PATIENCE_MS })).trim();
  }

  /** The error output of a script that must fail. */
  async refusal(script: string) {
    const { status, stderr } = await attempt(this.shellCommand(script), { timeoutMs: PATIENCE_MS });
    if (status === 0) throw new Error(`in ${this.name}, this succeeded: ${script}`);
    return stderr;
  }

  /** Writes and syncs 4 KiB of text on each of the pod's claims. */
  write(file: string, text: string) {
    const paths = this.claims.map(({ kind }) => fileOn(kind, file)).join(' ');
    return this.sh(`for path in ${paths}; do printf ${text} >$path; done; sync ${paths}`);
  }

  /** What `write` wrote, claim by claim. */
  async read(file: string) {
    const script = this.claims.map(({ kind }) => `head -c 4096 ${fileOn(kind, file)}; echo`).join('\n');
    return (await this.sh(script)).split('\n');
  }

  claim(kind: Kind) {
    return this.claims.find((claim) => claim.kind === kind)!;
  }

  async started() {
    await this.kubectl.wait('condition=Ready', `pod/${this.name}`);
    return this;
  }

  remove() {
    return this.kubectl.run('delete', `pod/${this.name}`);
  }
}

export interface PodOptions {
  readOnly?: boolean;
  /** Runs as an ordinary user with an fsGroup, which rules out raw block claims. */
  unprivileged?: boolean;
  /** Sees the node's processes. */
  hostPID?: boolean;
}

/** Makes the objects of one owner, a scenario or a shared pod, and removes them together. */
export class Workloads {
  readonly #labels: { owner: string };

  constructor(
    readonly kubectl: Kubectl,
    private readonly image: string,
    owner: string,
  ) {
    this.#labels = { owner };
  }

  /** `spec` adds to each claim's, or replaces parts of it. */
  async claims(kinds: Kind[], spec: (kind: Kind) => object = () => ({})): Promise<Claim[]> {
    const claims = kinds.map((kind) => ({ name: this.#name(kind), kind }));
    await this.kubectl.apply(
      ...claims.map(({ name, kind }) => ({
        apiVersion: 'v1',
        kind: 'PersistentVolumeClaim',
        metadata: { name, labels: this.#labels },
        spec: { ...KINDS[kind], ...request(SMALL), ...spec(kind) },
      })),
    );
    await this.kubectl.wait('jsonpath={.status.phase}=Bound', ...claims.map(({ name }) => `pvc/${name}`));
    return claims;
  }

  /** Ready snapshots, as each kind's `dataSource`. */
  async snapshots(claims: Claim[]) {
    const apiGroup = 'snapshot.storage.k8s.io';
    const items = claims.map(({ name, kind }) => ({
      apiVersion: `${apiGroup}/v1`,
      kind: 'VolumeSnapshot',
      metadata: { name: this.#name(kind), labels: this.#labels },
      spec: {
        volumeSnapshotClassName: `cephlet-e2e-${kind === 'cephfs' ? kind : 'rbd'}`,
        source: { persistentVolumeClaimName: name },
      },
    }));
    await this.kubectl.apply(...items);
    const names = items.map(({ metadata }) => metadata.name);
    await this.kubectl.wait('jsonpath={.status.readyToUse}=true', ...names.map((name) => `volumesnapshot/${name}`));
    return Object.fromEntries(
      claims.map(({ kind }, n) => [kind, { apiGroup, kind: 'VolumeSnapshot', name: names[n] }]),
    );
  }

  /** Creates a pod, and does not wait for it. The driver's image has a shell, so the tests need no other. */
  async createPod(node: string, claims: Claim[], { readOnly = false, unprivileged = false, hostPID }: PodOptions = {}) {
    const name = this.#name('pod');
    const kinds = claims.map(({ kind }) => kind);
    const container = {
      name: 'shell',
      image: this.image,
      imagePullPolicy: 'IfNotPresent',
      command: ['sleep', 'infinity'],
      volumeMounts: kinds.filter((kind) => kind !== 'block').map((kind) => ({ name: kind, mountPath: pathOf(kind) })),
      volumeDevices: kinds.filter((kind) => kind === 'block').map((kind) => ({ name: kind, devicePath: pathOf(kind) })),
    };
    await this.kubectl.apply({
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { name, labels: this.#labels },
      spec: {
        nodeName: node,
        hostPID,
        restartPolicy: 'Never',
        terminationGracePeriodSeconds: 1,
        automountServiceAccountToken: false,
        securityContext: unprivileged ? { runAsUser: 1000, runAsGroup: 1000, fsGroup: FS_GROUP } : {},
        containers: [container],
        volumes: claims.map((claim) => ({
          name: claim.kind,
          persistentVolumeClaim: { claimName: claim.name, readOnly },
        })),
      },
    });
    return new Pod(this.kubectl, name, node, claims);
  }

  async pod(node: string, claims: Claim[], options?: PodOptions) {
    return (await this.createPod(node, claims, options)).started();
  }

  /** The PersistentVolume that is bound to a claim. */
  async volume(claim: Claim) {
    return this.kubectl.get(`pv/${(await this.kubectl.get(`pvc/${claim.name}`)).spec.volumeName}`);
  }

  remove() {
    return this.kubectl.run('delete', 'pods,volumesnapshots,pvc', `--selector=owner=${this.#labels.owner}`);
  }

  #name(suffix: string) {
    return uniqueName(`${this.#labels.owner}-${suffix}`);
  }
}
