// Judges mg-compare's answer for each recorded pair, and counts the outcomes.
const { compare } = require('mg-align');

/** A parameter that the optimizer is not given lacks both its gradient and its update. A lost tie is in the weights, and shows in their gradients. */
const STAGES_OF_CAUSE = { 'frozen-parameter': ['backward', 'optimizer'], 'lost-tie': ['weights', 'backward'] };

/** A fault that begins after the detailed steps shows only in the curves, which have no stage or layer. */
function isThere({ expected, late }, first) {
  if (late) return first.step >= expected.step;
  const names = [first.a, first.b, first.between?.after, first.between?.before, first.between?.parent];
  const place = new RegExp(expected.place);
  const named = expected.place === '' || names.some((name) => typeof name === 'string' && place.test(name));
  const stages = STAGES_OF_CAUSE[expected.cause] ?? [expected.stage];
  return named && stages.includes(first.stage) && first.step === expected.step;
}

/** `there` says whether a divergence was found at the expected place. */
function outcomeOf({ expected }, verdict, there) {
  if (verdict === 'failed') return 'failed';
  if (verdict === 'inconclusive') return 'could not tell';
  if (!expected) return verdict === 'aligned' ? 'right' : 'false alarm';
  if (verdict === 'aligned') return 'false ALIGNED';
  return there ? 'right' : 'wrong place';
}

/** Whether the cause that was named is the planted one: "right", "wrong" or "unknown". Undefined for a faithful pair. */
function causeOutcomeOf({ expected }, { causes = [] }) {
  if (!expected) return undefined;
  if (causes.length === 0) return 'unknown';
  return expected.cause.split('|').includes(causes[0].id) ? 'right' : 'wrong';
}

function describe({ verdict, first, reason }) {
  if (!first) return reason ?? verdict;
  const between = first.between ? ` between ${JSON.stringify(first.between)}` : '';
  const size = first.mismatch ?? `${first.error?.toPrecision?.(2)} over ${first.limit?.toPrecision?.(2)}`;
  return `step ${first.step} ${first.stage} ${first.a} | ${first.b}${between}, ${size}`;
}

/** The pair with its `outcome` and `causeOutcome`, the `comparison`, and what that `said` in a line. */
function judged(pair, comparison) {
  const there = Boolean(pair.expected && comparison.first && isThere(pair, comparison.first));
  return {
    ...pair,
    comparison,
    outcome: outcomeOf(pair, comparison.verdict, there),
    causeOutcome: causeOutcomeOf(pair, comparison),
    said: describe(comparison),
  };
}

async function score(pairs) {
  const results = [];
  for (const pair of pairs) {
    const comparison = pair.failed
      ? { verdict: 'failed', reason: `not recorded; see ${pair.failed}` }
      : await compare(pair.a, pair.b).catch(({ message }) => ({ verdict: 'failed', reason: message }));
    results.push(judged(pair, comparison));
  }
  return results;
}

/** One row of the table. Each count is out of the pairs that could have had that outcome. */
function tally(results) {
  const [differing, faithful] = [results.filter((one) => one.expected), results.filter((one) => !one.expected)];
  const count = (some, wanted) => `${some.filter(({ outcome }) => outcome === wanted).length}/${some.length}`;
  const causes = (wanted) => `${differing.filter((one) => one.causeOutcome === wanted).length}/${differing.length}`;
  return {
    'false ALIGNED': count(differing, 'false ALIGNED'),
    'false alarms': count(faithful, 'false alarm'),
    'right place': count(differing, 'right'),
    'wrong place': count(differing, 'wrong place'),
    // msprobe names no causes.
    ...(differing.some((one) => one.causeOutcome) && {
      'right cause': causes('right'),
      'wrong cause': causes('wrong'),
      'unknown cause': causes('unknown'),
    }),
    'could not tell': count(results, 'could not tell'),
    failed: count(results, 'failed'),
  };
}

module.exports = { causeOutcomeOf, judged, outcomeOf, score, tally };
