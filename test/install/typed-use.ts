// What a TypeScript user writes. install.test.js compiles it as ESM and as CommonJS.
import { compare } from 'mg-align';
import { Phi, PsiLocal, segmentMin, segmentSum, Sigma, tf, type Label } from 'mg-align/mg';
import { GCN } from 'mg-align/nn';

export const verdict: Promise<'aligned' | 'diverged' | 'inconclusive'> = compare('a', 'b').then((one) => one.verdict);
export const functions = [
  new Phi((i, e, j) => i.mul(e).add(j)),
  Phi.make('scaled', (i, e) => i.mul(e)),
  new Sigma((m, to, n, x) => segmentMin(m, to, n, { empty: Infinity }).minimum(x)),
  new Sigma((a: Label, b: Label, to: tf.Tensor1D, n: number) => segmentSum(a.add(b), to, n)),
  new Sigma(segmentSum),
  new PsiLocal(tf.layers.dense({ units: 2 })),
  new GCN({ units: 2 }).asPsi(),
];

// The types are real:
// @ts-expect-error -- a number is no path
void compare(1, 2);
// @ts-expect-error -- a dense layer needs its units
tf.layers.dense({});
// @ts-expect-error -- the count of nodes is no tensor
new Sigma((m, to, n) => n.square());
