// Checks data sets and transforms against what the Python scripts say that the real frameworks give.
const { audio, toArray, vision } = require('mg-align/data');

const number = (value) =>
  Number.isSafeInteger(Number(value)) || typeof value !== 'bigint' ? Number(value) : `${value}`;

/** A row in the scripts' JSON form. */
function plain(row) {
  const form = (value) => {
    if (ArrayBuffer.isView(value)) return { hex: Buffer.from(value).toString('hex') };
    if (value.dtype === 'uint8') return { shape: value.shape, hex: Buffer.from(value.data).toString('hex') };
    if (value.data) return { shape: value.shape, values: Array.from(value.data, number) };
    return typeof value === 'string' ? value : number(value);
  };
  return Object.fromEntries(Object.entries(row).map(([name, value]) => [name, form(value)]));
}

const valuesOf = ({ hex, values }) => values ?? [...Buffer.from(hex, 'hex')];

/** The tolerance is relative to the largest value. */
function checkTransform({ name, arguments: rest, given, result, tolerance }) {
  const input = given.shape
    ? { ...toArray(valuesOf(given), given.dtype), shape: given.shape }
    : Buffer.from(given.hex, 'hex');
  const { shape, data } = (vision[name] ?? audio[name])(input, ...rest);
  const expected = valuesOf(result);
  const gap =
    Math.max(...expected.map((value, at) => Math.abs(value - data[at]))) / Math.max(...expected.map(Math.abs));
  expect([name, rest, shape, gap <= tolerance || gap]).toEqual([name, rest, result.shape, true]);
}

module.exports = { checkTransform, plain };
