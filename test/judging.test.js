// The parts of the comparison that can be checked by themselves, on made-up input.
const fc = require('fast-check');
const { judgeMetrics } = require('../dist/compare/judge/metrics');
const { alignInOrder } = require('../dist/src/align');
const { formatCsv, parseCsv } = require('../dist/src/formats/csv');
const { noise } = require('./helpers');

describe('alignInOrder', () => {
  test('reaches the best total that keeps both orders', () => {
    const lists = fc.array(fc.nat(5), { maxLength: 7 });
    const score = (x, y) => 3 - Math.abs(x.value - y.value) * 2;
    const best = ([x, ...a], [y, ...b]) =>
      x && y ? Math.max(best(a, [y, ...b]), best([x, ...a], b), best(a, b) + score(x, y)) : 0;
    const property = fc.property(lists, lists, (...both) => {
      const [a, b] = both.map((values) => values.map((value, index) => ({ value, index })));
      const pairs = alignInOrder(a, b, score);
      expect(pairs.reduce((sum, [x, y]) => sum + score(x, y), 0)).toBe(best(a, b));
      pairs
        .slice(1)
        .forEach(([x, y], i) => expect(x.index > pairs[i][0].index && y.index > pairs[i][1].index).toBe(true));
    });
    fc.assert(property, { seed: 5, numRuns: 100 });
  });

  test('is not shifted by extra items in a long list', () => {
    const a = Array.from({ length: 3000 }, (_, i) => i);
    const b = a.flatMap((i) => (i % 3 ? [i] : [-1, i]));
    expect(alignInOrder(a, b, (x, y) => Number(x === y))).toEqual(a.map((i) => [i, i]));
  });
});

describe('the loss over many steps', () => {
  const STEPS = 400;
  const [wobble, jitter] = [noise(STEPS, 1), noise(STEPS, 2)];
  const loss = (i) => (0.5 + 3 / (1 + i / 40)) * (1 + 0.05 * wobble[i]);
  const metricsOf = (value) => {
    const steps = Array.from({ length: STEPS }, (_, i) => i + 1);
    return { steps, columns: new Map([['loss', new Map(steps.map((step) => [step, value(step - 1)]))]]) };
  };
  const setting = { rank: 0, unit: 2 ** -24, lossFactor: 1, vouched: new Set(), drift: new Map() };
  const onset = (change, baseline) => {
    const other = (factor) => metricsOf((i) => loss(i) * factor(i));
    return judgeMetrics(metricsOf(loss), other(change), baseline && other(baseline), setting).summaries.loss
      .firstDivergentStep;
  };
  const drift = (i) => 1 + jitter[i] * Math.min(0.05, 1e-7 * 1.06 ** i);

  test('drift that grows is aligned', () => expect(onset(drift)).toBeNull());
  test('a difference in the first step is found', () => expect(onset(() => 1.0002)).toBe(1));
  test('a jump is found at its step', () => expect(onset((i) => drift(i) * (i >= 56 ? 1.01 : 1))).toBe(57));
  test('NaN on one side is found', () => expect(onset((i) => (i >= 299 ? NaN : drift(i)))).toBe(300));
  test('a gap that opens slowly and stays is found', () =>
    expect(onset((i) => 1 + Math.min(0.5, 1e-7 * 1.06 ** i))).toBe(250));
  test('a baseline as far off excuses a jump', () =>
    expect(
      onset(
        (i) => (i >= 56 ? 1.01 : 1),
        (i) => (i >= 50 ? 0.99 : 1),
      ),
    ).toBeNull());
});

test('any text and number survives a CSV, and no text cell begins like a formula', () => {
  const text = fc.string({ unit: fc.constantFrom(...'=+-@\'",; \t\na层') });
  const property = fc.property(text, fc.double(), (name, value) => {
    const csv = formatCsv([
      ['name', 'value'],
      [name, value],
    ]);
    const [record] = parseCsv(csv, 'table', ['name', 'value']).records;
    expect([record.text('name'), record.number('value') + 0]).toEqual([name, value + 0]);
    expect(record.raw('name')).not.toMatch(/^[=+\-@\t]/);
  });
  fc.assert(property, { seed: 6, numRuns: 300 });
});
