/**
 * The fixed-point logarithm behind straw2. Ceph adds a coarse and a fine table, each nominally 2^48 * log2 rounded
 * down. Its published tables stray from that formula, and placement depends on every bit, so the errors are kept here.
 */

/** How far most entries of the fine table lie above the true logarithm. */
const USUAL_FINE_ERROR = 5493489664;

const EXACT_FINE_ENTRIES = [
  0, 1, 203, 216, 222, 233, 237, 238, 239, 243, 244, 245, 246, 248, 249, 250, 251, 252, 253, 254, 255,
];

const OTHER_FINE_ERRORS: Readonly<Record<number, number>> = {
  56: 5349423536,
  127: 978272901,
  134: 3588789669,
  181: 4007963589,
  184: 5423282367,
  188: 2201924427,
  193: 3829329171,
  198: 2511158322,
  199: 2670353280,
  200: 3807665765,
  207: 5045407031,
  210: 4635559696,
  212: 3670382108,
  225: 3209098745,
  227: 1514328394,
  228: 2662093655,
  229: 561838844,
  231: 3537203772,
  235: 4861921003,
  236: 5281046906,
  240: 2650193885,
  241: 4203558265,
  247: 362109528,
};

/** The coarse table's last entry, log2(2), falls short of 2^48. */
const COARSE_LOG_OF_TWO = 2 ** 48 - 2 ** 32;

const WORKING_BITS = 128n;

/** floor(2^48 * log2(numerator / denominator)) for a ratio in [1, 2). Each squaring yields one bit. */
function exactLog2(numerator: number, denominator: number): number {
  const two = 2n << WORKING_BITS;
  let ratio = (BigInt(numerator) << WORKING_BITS) / BigInt(denominator);
  let log = 0;
  for (let bit = 0; bit < 48; bit++) {
    ratio = (ratio * ratio) >> WORKING_BITS;
    log *= 2;
    if (ratio >= two) {
      ratio >>= 1n;
      log++;
    }
  }
  return log;
}

function buildTable(): Float64Array {
  const coarse = [...Array.from({ length: 128 }, (_, step) => exactLog2(128 + step, 128)), COARSE_LOG_OF_TWO];
  const fine = Array.from({ length: 256 }, (_, step) => {
    const error = EXACT_FINE_ENTRIES.includes(step) ? 0 : (OTHER_FINE_ERRORS[step] ?? USUAL_FINE_ERROR);
    return exactLog2(2 ** 15 + step, 2 ** 15) + error;
  });
  const logs = new Float64Array(2 ** 16);
  for (let value = 1; value <= logs.length; value++) {
    const exponent = Math.min(31 - Math.clz32(value), 15);
    const mantissa = value << (15 - exponent);
    const leading = mantissa >> 8;
    const residue = Math.floor((mantissa * 128) / leading) & 0xff;
    logs[value - 1] = (exponent - 16) * 2 ** 44 + Math.floor((coarse[leading - 128]! + fine[residue]!) / 16);
  }
  return logs;
}

let table: Float64Array | undefined;

/** For each 16-bit `u`, about 2^44 * log2((u + 1) / 2^16): a whole number no lower than -2^48. Built on first use. */
export function logarithmTable(): Float64Array {
  return (table ??= buildTable());
}
