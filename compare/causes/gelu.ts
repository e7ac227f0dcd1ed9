// Which form of GELU each side computes, found from the sampled inputs and outputs, so a hand-written one counts too.
import { norm } from '../../src/collections';
import type { Row } from '../../src/run/rows';
import { sameCount } from '../pairing/likeness';
import type { Diagnosis } from './evidence';

/** erf by its Taylor series in the form whose terms are all positive. */
function erf(x: number): number {
  if (Math.abs(x) > 6) return Math.sign(x);
  let total = 0;
  for (let term = x, n = 0; Math.abs(term) > 1e-17 * Math.abs(total); term *= (2 * x * x) / (2 * ++n + 1))
    total += term;
  return (2 / Math.sqrt(Math.PI)) * Math.exp(-x * x) * total;
}

const FORMS = {
  exact: (x: number) => (x / 2) * (1 + erf(x / Math.SQRT2)),
  tanh: (x: number) => (x / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
};
type Form = keyof typeof FORMS;

const SPELLING: Record<string, Record<Form, string>> = {
  pytorch: { exact: "nn.GELU(approximate='none')", tanh: "nn.GELU(approximate='tanh')" },
  mindspore: { exact: 'nn.GELU(approximate=False)', tanh: 'nn.GELU(approximate=True)' },
  tfjs: { exact: "activation: 'gelu'", tanh: "activation: 'gelu_new'" },
};

function formOf(input: Row, output: Row): Form | undefined {
  const miss = (form: Form): number => norm([...input.sample].map((x, i) => FORMS[form](x) - output.sample[i]!));
  const [exact, tanh] = [miss('exact'), miss('tanh')];
  return exact < tanh / 4 ? 'exact' : tanh < exact / 4 ? 'tanh' : undefined;
}

export const geluVariant: Diagnosis = ({ check, entry, a, b }) => {
  const input = check.between ? entry?.from : entry?.call?.inputs[0]?.value;
  if (
    check.stage !== 'forward' ||
    !entry ||
    !input ||
    entry.pair.mismatch ||
    input.mismatch ||
    !sameCount(input.a, entry.pair.a)
  )
    return undefined;
  const [formA, formB] = [formOf(input.a, entry.pair.a), formOf(input.b, entry.pair.b)];
  if (!formA || !formB || formA === formB) return undefined;
  return {
    id: 'gelu-variant',
    message: `${b.label} uses the ${formB} form of GELU, ${a.label} the ${formA} one`,
    fix: `${SPELLING[b.framework]?.[formA] ?? `the ${formA} form`} in ${b.label}`,
  };
};
