// Blame and the verdict, on made-up observations and accounts.
const fc = require('fast-check');
const { blame } = require('../dist/compare/judge/blame');
const { Ledger } = require('../dist/compare/judge/ledger');
const { isSameMask, storedFormOf } = require('../dist/compare/model/forms');
const { leftOut, obstacle, unchecked, verdictOf } = require('../dist/compare/verdict/account');
const { noise } = require('./helpers');
const { pairOf } = require('./rows');

const VALUES = Array.from(noise(100, 1));
const offBy = (size) =>
  pairOf(
    VALUES,
    VALUES.map((x, i) => x + size * noise(100, 2)[i]),
  );
const MASK = VALUES.map((x) => Number(x > 0));
const PAIRS = {
  equal: offBy(0),
  small: offBy(1e-4),
  gross: offBy(1),
  mask: pairOf(
    MASK,
    MASK.map((kept) => (kept ? 0 : -1e9)),
  ),
};

/** Each tensor is [how it differs, its role, the places of the tensors that reach it]. */
function observed(tensors) {
  const ledger = new Ledger(1, 0, undefined);
  for (const [difference, role, from = []] of tensors) {
    const upstream = () => from.map((at) => ledger.observations[at]).filter(({ within }) => !within);
    ledger.add('forward', PAIRS[difference], {
      role,
      upstream,
      vouchedLater: true,
      tolerance: { limit: 1e-6, reason: '' },
    });
  }
  return ledger.observations;
}

test.each([
  [
    'a gross difference that nothing proves is harmless',
    [
      ['gross', 'output'],
      ['equal', 'result', [0]],
    ],
    ['harmless', 'ok'],
  ],
  ['a small one needs no proof', [['small', 'output']], ['diverged']],
  ["nor does a stock layer's", [['gross', 'stock output']], ['diverged']],
  [
    'a stock layer may inherit a form',
    [
      ['gross', 'output'],
      ['gross', 'stock output', [0]],
    ],
    ['harmless', 'harmless'],
  ],
  [
    'a large error is blamed for the small one that it makes',
    [
      ['gross', 'output'],
      ['small', 'intermediate', [0]],
      ['small', 'result', [1]],
    ],
    ['diverged', 'inherited', 'inherited'],
  ],
  [
    'but not for one that it cannot reach',
    [
      ['gross', 'output'],
      ['small', 'result'],
    ],
    ['harmless', 'diverged'],
  ],
  [
    'of two that reach a result, the earlier is blamed',
    [
      ['gross', 'output'],
      ['gross', 'output'],
      ['gross', 'result', [1, 0]],
    ],
    ['diverged', 'harmless', 'inherited'],
  ],
  [
    'a mask in another encoding is never blamed',
    [
      ['mask', 'intermediate'],
      ['gross', 'result', [0]],
    ],
    ['harmless', 'diverged'],
  ],
  ['what cannot be decided stays in doubt', [['small', 'undecided']], ['doubtful']],
])('%s', (_, tensors, statuses) => {
  expect(blame(observed(tensors))).toEqual(statuses);
});

test('blame changes nothing, and a result that differs always leaves a fault at or before it', () => {
  const roles = ['result', 'stock output', 'output', 'intermediate', 'undecided'];
  const tensor = fc.tuple(
    fc.constantFrom(...Object.keys(PAIRS)),
    fc.constantFrom(...roles),
    fc.array(fc.nat(), { maxLength: 3 }),
  );
  const property = fc.property(fc.array(tensor, { maxLength: 8 }), (drawn) => {
    const tensors = drawn.map(([difference, role, from], at) => [difference, role, at ? from.map((k) => k % at) : []]);
    const observations = observed(tensors);
    for (const one of observations) [one, one.check].forEach(Object.freeze);
    const statuses = blame(observations);
    expect(blame(observations)).toEqual(statuses);
    tensors.forEach(([difference, role], at) => {
      if (difference === 'equal') expect(statuses[at]).toBe('ok');
      else if (role === 'result') expect(statuses.slice(0, at + 1)).toContain('diverged');
    });
  });
  fc.assert(property, { seed: 13, numRuns: 200 });
});

test.each([
  ['reordered', VALUES.toReversed()],
  ['shifted', VALUES.map((x) => x + 1)],
  ['mapped', VALUES.map(Math.exp)],
  ['padded', [...VALUES, 0, 0]],
  [undefined, VALUES.map((x) => x * 1.001)],
  [undefined, VALUES.map(() => 1)],
  [undefined, Array.from(noise(100, 3))],
])('a weight is found to be stored in the form %s', (form, other) => {
  expect(storedFormOf(pairOf(VALUES, other), 2e-6)).toBe(form);
});

test('two masks are the same only if their patterns are', () => {
  const additive = (mask) => mask.map((kept) => (kept ? 0 : -Infinity));
  const others = [additive(MASK), additive(MASK.with(0, 1 - MASK[0])), MASK.map((kept) => 1 - kept)];
  expect(others.map((other) => isSameMask(pairOf(MASK, other)))).toEqual([true, false, false]);
});

test.each([
  [[], false, 'aligned'],
  [[], true, 'diverged'],
  [[leftOut('layer', ['x'], '')], false, 'aligned'],
  [[unchecked('parameter', ['x'], '')], false, 'inconclusive'],
  [[unchecked('parameter', ['x'], '')], true, 'diverged'],
  [[obstacle('layer', '')], true, 'inconclusive'],
])('the gaps %j and a divergence (%s) make the verdict %s', (gaps, hasDivergence, verdict) => {
  expect(verdictOf({ checked: { tensor: 1 }, harmless: [], unchecked: gaps }, hasDivergence)).toBe(verdict);
});

test('nothing checked is not aligned', () => {
  expect(verdictOf({ checked: {}, harmless: [], unchecked: [] }, false)).toBe('inconclusive');
});
