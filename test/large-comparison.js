// A comparison of 50,000 rows and 100,000 steps, grown from a real one.
const { compare } = require('mg-align');
const seedrandom = require('seedrandom');
const path = require('node:path');

const SPIKE = 61_237;

async function largeComparison() {
  const runs = path.join(__dirname, 'fixtures', 'runs');
  const small = await compare(path.join(runs, 'pytorch'), path.join(runs, 'gelu'));
  const random = seedrandom.alea('large');
  const tensor = () => ({ ...small.first.tensorA, l2: random(), min: -random(), max: random(), mean: random() });
  const checks = Array.from({ length: 50_000 }, (_, index) => ({
    ...small.first,
    a: `blocks.${Math.floor(index / 50)}.part${index % 50}`,
    b: `layers.${Math.floor(index / 50)}.piece${index % 50}`,
    tensorA: tensor(),
    tensorB: tensor(),
    ...(index !== 31_007 && { status: 'ok', error: 1e-6 * random() }),
  }));
  const steps = Array.from({ length: 100_000 }, (_, index) => index + 1);
  const curve = () => {
    const a = steps.map((step) => 2 + 1 / step + 0.1 * random());
    return { steps, a, b: a.map((value, index) => (index + 1 === SPIKE ? 77 : value + 1e-3 * random())) };
  };
  const curves = { loss: curve(), globalNorm: curve(), lr: curve() };
  return { ...small, layers: undefined, first: checks[31_007], checks, curves };
}

module.exports = { largeComparison, SPIKE };
