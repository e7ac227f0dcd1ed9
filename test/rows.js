// Made-up rows and pairs, for tests of the parts of a comparison.
const { estimatePair } = require('../dist/compare/model/pair');
const { fingerprintData } = require('../dist/src/tensor/fingerprint');

let tensors = 0;

function rowOf(values, { shape = [values.length], ...fields } = {}) {
  const place = { kind: 'output', name: 'x', class: '', slot: '0', source: '', file: '', stored: false };
  return { ...fingerprintData(Float32Array.from(values), 'float32', shape), ...place, tensor: ++tensors, ...fields };
}

const pairOf = (a, b, fields) => estimatePair(rowOf(a, fields), rowOf(b, fields));

module.exports = { pairOf, rowOf };
