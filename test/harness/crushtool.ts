import assert from 'node:assert/strict';
import { decodeCrushMap, evaluateRule } from '../../src/ceph/crush/index.js';
import { parseOsds, withFile } from './crush-maps.js';
import { run } from './process.js';

interface Trial {
  rules: number;
  inputs: number;
  size: number;
  /** In sixteenths, which crushtool parses exactly. */
  reweights: number[];
}

export async function assertAgreement(compiled: Buffer, { rules, inputs, size, reweights }: Trial) {
  const options = ['--test', '--show-mappings', '--num-rep', `${size}`, '--min-x', '0', '--max-x', `${inputs - 1}`];
  const weights = reweights.flatMap((share, osd) => (share < 16 ? ['--weight', `${osd}`, `${share / 16}`] : []));
  const output = await withFile(compiled, (path) => run(['crushtool', '-i', path, ...options, ...weights]));
  const mappings = Array.from(output.matchAll(/^CRUSH rule (\d+) x (\d+) \[(.*)\]$/gm));
  assert.equal(mappings.length, rules * inputs);

  const map = decodeCrushMap(compiled);
  const osdWeights = Uint32Array.from(reweights, (share) => share * 0x1000);
  for (const [line, ruleId, input, osds] of mappings) {
    // crushtool uses the weight set of pool 0.
    const ours = evaluateRule(map, { ruleId: Number(ruleId), input: Number(input), size, poolId: 0, osdWeights });
    assert.deepEqual(ours, parseOsds(osds), `${line}, but we chose [${ours.join()}]`);
  }
}
