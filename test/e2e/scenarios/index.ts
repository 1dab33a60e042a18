import { Argument } from 'commander';
import type { Context } from '../support/context.js';
import { blockClaim, expansion, fileSystemClaims, fsGroup, readOnly, sharedClaim } from './claims.js';
import { clone, deletion, snapshot } from './copies.js';
import {
  engineAndPluginKilled,
  engineDeleted,
  engineKilled,
  pluginDeleted,
  powerCut,
  rollback,
  upgrade,
} from './disruptions.js';
import { manifests, permissions } from './installation.js';
import { movedPod, secondWriter, sharedAcrossNodes, topology } from './two-nodes.js';

/** The stages run in turn, and the scenarios of one stage at the same time. Each scenario can also run alone. */
export const STAGES: Record<string, (context: Context) => Promise<void>>[] = [
  {
    'file-system': fileSystemClaims,
    block: blockClaim,
    shared: sharedClaim,
    'fs-group': fsGroup,
    'read-only': readOnly,
    expansion,
    snapshot,
    clone,
    'shared-across-nodes': sharedAcrossNodes,
    'moved-pod': movedPod,
    'second-writer': secondWriter,
    topology,
    manifests,
  },
  // Before the pods are replaced, and their logs with them.
  { permissions },
  { 'plugin-deleted': pluginDeleted },
  { 'engine-deleted': engineDeleted },
  { rollback },
  { upgrade },
  { 'engine-killed': engineKilled },
  { 'engine-and-plugin-killed': engineAndPluginKilled },
  { 'power-cut': powerCut },
  { deletion },
];

export const scenarioArgument = () =>
  new Argument('[scenario...]', 'the scenarios to run (default: all)').choices(STAGES.flatMap(Object.keys));
