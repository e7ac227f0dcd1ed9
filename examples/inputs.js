// The same initial weights and batches as inputs.py gives.

/** Values spread evenly around 0 with variance 1, from an integer hash of their position. */
function noise(count, seed) {
  return Float64Array.from({ length: count }, (_, position) => {
    let x = (position + Math.imul(seed, 0x9e3779b9)) >>> 0;
    for (const multiplier of [0x7feb352d, 0x846ca68b]) x = Math.imul(x ^ (x >>> 16), multiplier) >>> 0;
    return (x / 2 ** 32 - 0.5) * Math.sqrt(12);
  });
}

const product = (sizes) => sizes.reduce((a, b) => a * b, 1);

/** `shape` is in PyTorch's order. `name` only tells a bias from a scale. */
function initialWeight(name, shape, seed) {
  const offset = /bias$|beta$/.test(name) ? 0 : 1;
  const scale = (x) => (shape.length > 1 ? x / Math.sqrt(product(shape.slice(1))) : 0.1 * x + offset);
  return Float32Array.from(noise(product(shape), seed), scale);
}

function images(step, shape, classes = 10) {
  const labels = Int32Array.from(noise(shape[0], 2000 + step), (x) => (x / Math.sqrt(12) + 0.5) * classes);
  return [Float32Array.from(noise(product(shape), 1000 + step)), labels];
}

module.exports = { images, initialWeight };
