// The profile of a framework that we do not know: PyTorch's conventions, and fixes in plain words.
// The other profiles start from this one.
import type { FrameworkProfile } from './profile';
import { torchPadding, tupleOf } from './windows';

const PYTHON_WORDS = new Map<unknown, string>([
  [true, 'True'],
  [false, 'False'],
  [null, 'None'],
]);

/** A number or a word, as both Python and JavaScript write it. */
export function literalOf(value: unknown): string {
  if (typeof value !== 'number') return typeof value === 'string' ? `'${value}'` : String(value);
  // A setting that went through float32 has 7 digits.
  const short = Number.isInteger(value) ? value : Number(value.toPrecision(7));
  return short !== 0 && Math.abs(short) < 1e-3 ? short.toExponential() : String(short);
}

export const GENERIC: FrameworkProfile = {
  title: 'the framework',
  parameterNames: {},
  momentumWeighsOldValue: () => false,
  biasedRunningVariance: false,
  gruResetsFirst: false,
  lossesTakeProbabilities: false,
  recordsOperations: false,
  runsInFloat64: false,
  spelling: {
    gelu: (form) => `the ${form} form`,
    slope: (value) => `a slope of ${value}`,
    mode: (training) => (training ? 'training mode' : 'evaluation mode'),
    bias: (present) => `bias=${present ? 'True' : 'False'}`,
    argument: (name, value) => `${name}=${PYTHON_WORDS.get(value) ?? literalOf(value)}`,
    padding: torchPadding,
    window: (setting, values) => `${setting === 'size' ? 'kernel_size' : setting}=${tupleOf(values)}`,
    // The nearest modes refuse an align_corners that is left over from a bilinear one.
    resize: (convention) => (convention.includes('nearest') ? `${convention}, align_corners=None` : convention),
    meanOverRanks: (ranks) => `divide them by ${ranks}`,
    batchStatistics: "the batch's statistics",
  },
};

/** A spelling of GELU for a framework that has the exact and the tanh form. */
export const geluSpelledAs =
  (exact: string, tanh: string) =>
  (form: string): string =>
    form === 'exact' ? exact : form === 'tanh' ? tanh : GENERIC.spelling.gelu(form);
