import { CephError } from '../support/errors.js';
import type { CrushMap, Rule, Step } from './crush-map.js';
import { Hierarchy, Unevaluable } from './hierarchy.js';
import { evaluateMsrRule, isMsrRule } from './msr.js';
import { Selection } from './selection.js';

export interface RuleRequest {
  readonly ruleId: number;
  readonly input: number;
  /** The most OSDs to return. */
  readonly size: number;
  /** Selects the weight set. */
  readonly poolId: number;
  /** Each OSD's reweight, from 0 (out) to 0x10000 (in). */
  readonly osdWeights: Uint32Array;
}

interface Run {
  readonly map: CrushMap;
  readonly size: number;
  readonly selection: Selection;
  /** What the last step selected. */
  working: number[];
  readonly result: number[];
}

type StepAction = (run: Run, step: Step) => void;

const COMPAT_WEIGHT_SET = -1n;

/** By Ceph's opcode. */
const STEPS: Readonly<Record<number, StepAction>> = {
  0: () => {},
  1: take,
  2: choose('firstN', { toLeaf: false }),
  3: choose('independent', { toLeaf: false }),
  4: emit,
  6: choose('firstN', { toLeaf: true }),
  7: choose('independent', { toLeaf: true }),
  8: set('tries', { least: 1 }),
  9: set('leafTries', { least: 1 }),
  10: set('localRetries', { least: 0 }),
  11: set('localFallbackRetries', { least: 0 }),
  12: set('varyR', { least: 0 }),
  13: set('stable', { least: 0 }),
};

/** The OSDs that a rule gives for an input. A rule that cannot be followed exactly is EOPNOTSUPP, naming it. */
export function evaluateRule(map: CrushMap, { ruleId, input, size, poolId, osdWeights }: RuleRequest): number[] {
  const overrides = map.overrides.get(BigInt(poolId)) ?? map.overrides.get(COMPAT_WEIGHT_SET);
  const tree = new Hierarchy(map, input, osdWeights, overrides);
  try {
    const rule = usableRule(map, ruleId);
    if (isMsrRule(rule)) return evaluateMsrRule(tree, rule, size);
    const run: Run = { map, size, selection: new Selection(tree), working: [], result: [] };
    for (const step of rule.steps) {
      const action = STEPS[step.op];
      if (!action) throw new Unevaluable(`has a step of the unknown kind ${step.op}`);
      action(run, step);
    }
    return run.result;
  } catch (error) {
    if (!(error instanceof Unevaluable)) throw error;
    const name = map.ruleNames.get(ruleId);
    const rule = name === undefined ? `${ruleId}` : `${name} (id ${ruleId})`;
    throw new CephError('EOPNOTSUPP', `cannot place data of pool ${poolId}: CRUSH rule ${rule} ${error.message}`);
  }
}

function usableRule(map: CrushMap, ruleId: number): Rule {
  const rule = map.rules[ruleId];
  if (!rule) throw new Unevaluable('does not exist');
  if (rule.ruleset !== ruleId) throw new Unevaluable(`belongs to ruleset ${rule.ruleset}, a form older than Luminous`);
  return rule;
}

/** As in Ceph, taking an item that does not exist changes nothing. */
function take(run: Run, { arg1: item }: Step): void {
  if (item < 0 ? run.map.buckets[-1 - item] : item < run.map.deviceCount) run.working = [item];
}

function choose(mode: 'firstN' | 'independent', { toLeaf }: { toLeaf: boolean }): StepAction {
  return (run, { arg1: count, arg2: type }) => {
    const wanted = count > 0 ? count : run.size + count;
    const chosen: number[] = [];
    for (const item of run.working) {
      const bucket = item < 0 ? run.map.buckets[-1 - item] : undefined;
      if (!bucket || wanted <= 0) continue;
      chosen.push(...run.selection[mode](bucket, { wanted, room: run.size - chosen.length, type, toLeaf }));
    }
    run.working = chosen;
  };
}

function emit(run: Run): void {
  run.result.push(...run.working.slice(0, run.size - run.result.length));
  run.working = [];
}

type Setting = 'tries' | 'leafTries' | 'localRetries' | 'localFallbackRetries' | 'varyR' | 'stable';

/** A value below `least` leaves the setting as it was. */
function set(setting: Setting, { least }: { least: number }): StepAction {
  return ({ selection }, { arg1: value }) => {
    if (value >= least) selection[setting] = value;
  };
}
