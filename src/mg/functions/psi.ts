// ψ: the functions of node labels.
import { layers } from '@tensorflow/tfjs-layers';
import { checkCount, InputError } from '../../errors';
import { range } from '../../graph/links';
import { takeRows } from '../../runtime/aggregate';
import { indexTensor } from '../../runtime/segments';
import tf from '../../runtime/tf';
import type { Frame } from '../frame';
import { labelCount, type Label } from '../labels';
import {
  afresh,
  bind,
  checkArity,
  checkBody,
  MGFunction,
  plainFactory,
  runBody,
  SimpleFunction,
  type Body,
  type Parametrized,
  type Result,
  type Spread,
} from './callable';

export type LocalBody = (...x: Label[]) => Result;

/** What the compiler asks of a ψ function. */
export interface Psi extends MGFunction {
  /** Whether a node's result depends on its own labels alone. */
  readonly local: boolean;
  applyTo(x: Label[], frame: Frame): Result;
}

/** Maps each node's labels on their own: `(x1, …, xk) => [n, w]`. */
export class PsiLocal extends SimpleFunction<LocalBody> implements Psi {
  readonly local = true;

  applyTo(x: Label[]): Result {
    checkArity(this.body, x.length);
    return this.func(...x);
  }
}

type Ops<T> = [singleOp?: T | null, multipleOp?: T | null];
type Maker<T> = new (singleOp?: Body, multipleOp?: Body, name?: string) => T;

/**
 * May read all the nodes of a graph. `singleOp(x1, …, xk)` serves one graph and `multipleOp(x1, …, xk, i)` a batch;
 * either stands in for the other if that is missing. A subclass may override `singleGraphOp` and `multipleGraphOp`.
 */
export class PsiNonLocal extends MGFunction implements Psi {
  readonly local = false;
  readonly layer?: layers.Layer;
  private readonly singleOp?: Body;
  private readonly multipleOp?: Body;

  constructor(singleOp?: Body<LocalBody> | null, multipleOp?: Body | null, name?: string) {
    super(name);
    this.singleOp = checkBody(singleOp ?? undefined, new.target.name);
    this.multipleOp = checkBody(multipleOp ?? undefined, new.target.name);
  }

  static make<T>(this: Maker<T>, name: string | null | undefined, ...ops: Ops<Body>): () => T {
    return plainFactory(() => {
      const [single, multiple] = ops.map((op) => (op ? afresh(op) : undefined));
      return new this(single, multiple, name ?? undefined);
    });
  }

  static makeParametrized<T>(
    this: Maker<T>,
    name: string | null | undefined,
    ...ops: Ops<Parametrized<Spread>>
  ): (parameter: string) => T {
    return (parameter) => {
      const [single, multiple] = ops.map((op) => (op ? bind(op, parameter) : undefined));
      return new this(single, multiple, name ? `${name}[${parameter}]` : undefined);
    };
  }

  singleGraphOp(...x: Label[]): Result {
    checkArity(this.singleOp, x.length);
    return runBody(this.singleOp, x, this);
  }

  multipleGraphOp(...args: tf.Tensor[]): Result {
    checkArity(this.multipleOp, args.length - 1, 1);
    return runBody(this.multipleOp, args, this);
  }

  /** A callback's result as node labels. `index` gives each node's graph among `count`. */
  protected toNodes(result: Result, _index: Int32Array, _count: number): Result {
    return result;
  }

  applyTo(x: Label[], { index, graphCount, starts, batched }: Frame): Result {
    const single = this.singleOp ?? this.singleGraphOp !== PsiNonLocal.prototype.singleGraphOp;
    const multiple = this.multipleOp ?? this.multipleGraphOp !== PsiNonLocal.prototype.multipleGraphOp;
    if (multiple && (batched || !single))
      return this.toNodes(this.multipleGraphOp(...x, indexTensor(index, graphCount)), index, graphCount);
    const onOne = (own: Label[]): tf.Tensor[] =>
      [this.toNodes(this.singleGraphOp(...own), new Int32Array(own[0]!.shape[0]), 1)].flat();
    if (graphCount <= 1) return onOne(x);
    const filled = [...range(graphCount)].filter((graph) => starts[graph + 1]! > starts[graph]!);
    const nodes = range(index.length);
    const each = filled.map((graph) =>
      onOne(x.map((label) => takeRows(label, nodes.subarray(starts[graph], starts[graph + 1])))),
    );
    return each[0]!.map((_, member) => tf.concat(each.map((labels) => labels[member]!)));
  }
}

/** Gives one row for each graph, `[w]` or `[graphs, w]`, which is copied to its nodes. */
export class PsiGlobal extends PsiNonLocal {
  protected override toNodes(result: Result, index: Int32Array, count: number): Result {
    return [result].flat().map((rows) => {
      if (!(rows instanceof tf.Tensor)) return rows;
      if (rows.rank > 2 || ((rows.rank === 2 || count > 1) && rows.shape[0] !== count))
        throw new Error(`it gives the shape [${rows.shape.join(', ')}], not a row for each of ${count} graphs`);
      return takeRows(tf.reshape(rows, [count, rows.size / count]), index);
    });
  }
}

export function onlyLabel(x: Label[]): Label {
  if (x.length !== 1) throw new Error(`it takes 1 label, not ${x.length}`);
  return x[0]!;
}

type Row = tf.Tensor | number | boolean | number[] | boolean[] | Int32Array | Float32Array;

/** Gives every node the row `v`. Numbers are float32; for int32, pass a tensor or an Int32Array. */
export class Constant extends PsiLocal {
  constructor(v: Row, name?: string) {
    const { values, dtype } = tf.tidy(() => {
      const row = v instanceof tf.Tensor ? v : tf.tensor(v);
      if (row.size === 0 || row.size !== (row.shape.at(-1) ?? 1))
        throw new InputError('Constant', 'takes one row of values');
      return { values: row.dataSync(), dtype: row.dtype };
    });
    super(
      (...x) => takeRows(tf.tensor(values, [1, values.length], dtype), new Int32Array(onlyLabel(x).shape[0])),
      name,
    );
  }
}

/** Keeps the columns from `first` up to `end`, counted from 0. */
export class Pi extends PsiLocal {
  constructor(first: number, end?: number | null, name?: string) {
    const count =
      checkCount(
        'the end of Pi',
        end ?? checkCount('the start of Pi', first) + 1,
        checkCount('the start of Pi', first) + 1,
      ) - first;
    super((...x) => {
      const [rows, width] = onlyLabel(x).shape;
      if (first + count > width) throw new Error(`it needs column ${first + count - 1}, and columns count from 0`);
      return count === width ? x[0]! : tf.slice(x[0]!, [0, first], [rows, count]);
    }, name);
  }
}

type Operator = new (count?: string) => PsiLocal;

function operator(op: LocalBody, name: string | undefined, least: number, most: number, used: number): Operator {
  return class extends PsiLocal {
    /** The count of `op[count]` is accepted for libmg's sake; the labels that arrive decide. */
    constructor(_count?: string) {
      super((...x) => {
        if (x.length < least || x.length > most) throw new Error(`it takes ${labelCount(least)}, not ${x.length}`);
        return op(...x.slice(0, used));
      }, name);
    }
  };
}

export const makeUOperator = (op: (x: Label) => Result, name?: string): Operator => operator(op, name, 1, 1, 1);
/** It uses the first two labels. */
export const makeBOperator = (op: (x: Label, y: Label) => Result, name?: string): Operator =>
  operator(op, name, 2, Infinity, 2);
export const makeKOperator = (op: LocalBody, name?: string): Operator => operator(op, name, 1, Infinity, Infinity);
