import type { TestContext } from 'node:test';
import type { Ceph } from './ceph.js';
import type { Kubectl } from './kubectl.js';
import type { Release } from './release.js';
import type { Pod, Workloads } from './workloads.js';

export interface Context {
  t: TestContext;
  /** In the workloads' namespace. */
  kubectl: Kubectl;
  release: Release;
  ceph: Ceph;
  /** What the scenario makes with this is removed after it. */
  make: Workloads;
  /** A node that runs the driver. Asking for one that the cluster lacks fails the scenario. */
  node: (index: number) => string;
  /**
   * Pods are slow to start, so scenarios share this one, on the first node, with a claim of each kind. Its claims may
   * grow. `block` can hold only one scenario's data at a time: see `sample`.
   */
  sharedPod: () => Promise<Pod>;
  /** The text that each of the shared pod's claims starts out with, as the file `sample`. */
  sample: string;
  /** Removes the shared pod and waits until all that earlier scenarios made is gone. */
  clear: () => Promise<void>;
  /** What Ceph held before the first scenario. */
  initialInventory: string[];
  requireNbd: boolean;
  /** A program that cuts the power of the node that its argument names. */
  powerOff: string | undefined;
}
