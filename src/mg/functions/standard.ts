// The functions that mg-run offers, and that a compiler's tables may start from. docs/mg-run.md lists them.
import { layers } from '@tensorflow/tfjs-layers';
import type { Links } from '../../graph/links';
import { aggregate, segmentsOf, takeRows, type Mix, type Reduction } from '../../runtime/aggregate';
import { dropout } from '../../runtime/dropout';
import { and, combine, or, type Operator } from '../../runtime/elementwise';
import { exactly, isInt32, toExactFloat, toFloat } from '../../runtime/integers';
import tf from '../../runtime/tf';
import type { Frame } from '../frame';
import type { Label } from '../labels';
import { isTraining, type Result } from './callable';
import { Phi, Sigma } from './images';
import { Constant, onlyLabel, Pi, PsiGlobal, PsiLocal } from './psi';
import { constantFunctions, marked, pureFunctions } from './purity';
import type { Table } from './table';

const MAX_UNITS = 1 << 16;

function numeric(x: Label): Label {
  if (x.dtype === 'bool') throw new Error('it needs numbers; "float" turns booleans into 0 and 1');
  return x;
}

function logical(x: Label): Label {
  if (x.dtype !== 'bool') throw new Error('it needs booleans, such as gt[0] gives');
  return x;
}

const real = (x: Label): Label => toExactFloat(numeric(x));

export function decimal(text: string): number {
  const value = Number(text.replace(/inf$/i, 'Infinity'));
  if (text.trim() === '' || Number.isNaN(value)) throw new Error(`"${text}" is not a number`);
  return value;
}

function whole(text: string, least: number, most: number): number {
  const value = decimal(text);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new Error(`"${text}" is not a whole number from ${least} to ${most}`);
}

const pure = (f: (x: Label) => tf.Tensor): PsiLocal => marked(pureFunctions, new PsiLocal(f));

type Binary = (a: tf.Tensor, b: tf.Tensor) => tf.Tensor;

const arithmetic =
  (operator: Operator): Binary =>
  (a, b) =>
    a.dtype === 'int32' ? exactly(a, operator, b) : combine(a, operator, b);

/** Over two labels or, if `chains`, more. Widths must be equal or 1. */
function binary(op: Binary, prepare: (x: Label) => Label, chains: boolean): PsiLocal {
  return new PsiLocal((...x) => {
    if (x.length < 2 || (x.length > 2 && !chains))
      throw new Error(`it takes 2 labels${chains ? ' or more' : ''}, not ${x.length}`);
    if (new Set([1, ...x.map(({ shape }) => shape[1])]).size > 2) throw new Error('the widths must be equal, or 1');
    const mixed = x.some(({ dtype }) => dtype === 'float32');
    return x
      .map((label) => (mixed ? toExactFloat(prepare(label)) : prepare(label)))
      .reduce((a, b) => op(a, b) as Label);
  });
}

/** Integers stay integers where the constant is one. */
const withConstant = (op: Binary) => (text: string) => {
  const k = decimal(text);
  return pure((x) => (x.dtype === 'int32' && isInt32(k) ? op(x, tf.scalar(k, 'int32')) : op(real(x), tf.scalar(k))));
};

/** Integers are compared exactly: with `bound`, the whole number that splits them as k does. */
const comparison =
  (op: Binary, holds: (x: number, k: number) => boolean, bound: (k: number) => number) => (text: string) => {
    const k = decimal(text);
    return pure((x) => {
      if (numeric(x).dtype === 'float32') return op(x, tf.scalar(k));
      return isInt32(bound(k))
        ? op(x, tf.scalar(bound(k), 'int32'))
        : tf.cast(tf.fill(x.shape, Number(holds(0, k))), 'bool');
    });
  };

const unary = (op: (x: Label) => tf.Tensor): PsiLocal => pure((x) => op(real(x)));

/** A whole number is an integer beside integer labels, so that they stay exact. */
function constant(value: number | boolean): PsiLocal {
  const rows = new Map<boolean, Constant>();
  const f = new PsiLocal((...x) => {
    const whole = typeof value === 'number' && isInt32(value) && x[0]!.dtype === 'int32';
    if (!rows.has(whole)) rows.set(whole, new Constant(whole ? Int32Array.of(value) : value));
    return rows.get(whole)!.applyTo(x.slice(0, 1));
  });
  return marked(constantFunctions, f);
}

class Bias extends layers.Layer {
  static className = 'Bias';

  override build(shape: number[]): void {
    this.addWeight('bias', [shape[1]!], 'float32', { apply: (size: number[]) => tf.zeros(size) } as never);
  }

  override call(x: tf.Tensor | tf.Tensor[]): tf.Tensor {
    return combine([x].flat()[0]!, '+', this.weights[0]!.read());
  }
}

/** A layer on one label of numbers. */
class Trained extends PsiLocal {
  override func(...x: unknown[]): Result {
    return super.func(real(onlyLabel(x as Label[])));
  }
}

class Total extends PsiGlobal {
  override applyTo(x: Label[], { index, graphCount }: Frame): Result {
    return takeRows(aggregate(numeric(onlyLabel(x)), segmentsOf(index, graphCount), 'sum'), index);
  }
}

const dense = (useBias: boolean) => (text: string) =>
  new Trained(layers.dense({ units: whole(text, 1, MAX_UNITS), useBias }));

export const standardPsi: Table<PsiLocal | PsiGlobal> = {
  true: constant(true),
  false: constant(false),
  const: (text) => constant(decimal(text)),
  not: new PsiLocal((x) => tf.logicalNot(logical(x))),
  and: binary(and, logical, true),
  or: binary(or, logical, true),
  add: binary(arithmetic('+'), numeric, true),
  sub: binary(arithmetic('-'), numeric, false),
  mul: binary(arithmetic('×'), numeric, true),
  div: binary(tf.div, real, false),
  max: binary(tf.maximum, numeric, true),
  min: binary(tf.minimum, numeric, true),
  gt: comparison(tf.greater, (x, k) => x > k, Math.floor),
  lt: comparison(tf.less, (x, k) => x < k, Math.ceil),
  eq: comparison(
    tf.equal,
    () => false,
    (k) => k,
  ),
  scale: withConstant(arithmetic('×')),
  shift: withConstant(arithmetic('+')),
  pow(text) {
    const k = decimal(text);
    return unary((x) => tf.pow(x, k));
  },
  col: (text) => new Pi(whole(text, 0, 2 ** 31 - 2)),
  concat: new PsiLocal((...x) => tf.concat(x.every(({ dtype }) => dtype === x[0]!.dtype) ? x : x.map(real), 1)),
  float: pure((x) => toFloat(x)),
  relu: new PsiLocal((x) => (numeric(x).dtype === 'int32' ? tf.maximum(x, tf.scalar(0, 'int32')) : tf.relu(x))),
  tanh: unary(tf.tanh),
  sigmoid: unary(tf.sigmoid),
  softmax: unary((x) => (x.size === 0 ? x : tf.softmax(x))),
  dense: dense(true),
  linear: dense(false),
  bias: () => new Trained(new Bias({})),
  dropout(text) {
    const rate = decimal(text);
    if (!(rate >= 0 && rate < 1)) throw new Error(`"${text}" is not a rate from 0 up to 1`);
    return new PsiLocal((x) => (isTraining() && rate > 0 ? dropout(real(x), rate) : real(x)));
  },
  total: new Total(),
};

class Mixing extends Phi {
  constructor(override readonly mix: Mix) {
    const mixing = binary(arithmetic(mix === 'times' ? '×' : '+'), numeric, false);
    super((...[i, e, ...j]: (Label | null)[]) => {
      if (j.length > 1) throw new Error(`it takes 1 label, not ${(j.length + 1) / 2}`);
      if (!e) throw new Error('it needs edge labels');
      return mixing.func(i, e);
    });
  }
}

export const standardPhi: Table<Phi> = { weighted: new Mixing('times'), plus: new Mixing('plus') };

class Reducing extends Sigma {
  constructor(
    private readonly op: Reduction,
    private readonly prepare: (x: Label) => Label,
    private readonly empty?: number,
  ) {
    super();
    pureFunctions.add(this);
  }

  override along(x: Label, links: Links, labels?: Label, mix?: Mix): Label {
    return aggregate(this.prepare(x), links, this.op, labels, mix, this.empty);
  }

  override applyTo(messages: Label[], _: Label[], { targets, targetCount }: Links): Result {
    return messages.map((rows) => this.along(rows, segmentsOf(targets, targetCount)));
  }
}

/** `min` or `max`. A node without messages gets 0, or k from `min[k]`. */
class Extreme extends Reducing {
  override readonly unstatedIdentity: number;

  constructor(private readonly extreme: 'max' | 'min') {
    super(extreme, numeric);
    this.unstatedIdentity = extreme === 'min' ? Infinity : -Infinity;
  }

  override withParameter(text: string): Sigma {
    return new Reducing(this.extreme, numeric, decimal(text));
  }
}

export const standardSigma: Table<Sigma> = {
  sum: new Reducing('sum', numeric),
  mean: new Reducing('mean', numeric),
  max: new Extreme('max'),
  min: new Extreme('min'),
  any: new Reducing('max', logical),
  all: new Reducing('min', logical),
};
