// The tests that every stack gets.
const path = require('node:path');
const { pythonOf } = require('../../scripts/venv');
const { batchOf } = require('../frameworks/batch');

const PYTHON = pythonOf('stacks');
const SCRIPTS = path.join(__dirname, 'scripts');

/** `faithful` has pairs of styles of a module in scripts/. `faulty` has the same, each with the first divergence. */
function testStack(module, { faithful, faulty, others = [] }) {
  const styles = [...new Set([...[...faithful, ...faulty].flatMap((one) => one.slice(0, 2)), ...others])];
  const batch = batchOf(PYTHON, module, styles, SCRIPTS);

  test.each(styles)('%s trains to the same bits with the probe, which records all of it', (style) => {
    const { plain, recorded } = batch.printed.get(style);
    expect(recorded).toEqual(plain);
    const rank = batch.rank(style);
    expect([rank.manifest.notes, rank.steps, rank.metrics().steps]).toEqual([[], [1, 2], [1, 2, 3]]);
  });

  test.each(faithful)('%s is aligned with %s', async (a, b) => {
    expect((await batch.compare(a, b)).verdict).toBe('aligned');
  });

  test.each(faulty)('%s is told from %s', async (a, b, place) => {
    expect(await batch.compare(a, b)).toMatchObject({ verdict: 'diverged', first: { step: 1, ...place } });
  });
  return batch;
}

module.exports = { PYTHON, SCRIPTS, testStack };
