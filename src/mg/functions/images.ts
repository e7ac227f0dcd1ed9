// φ and σ: the message that an edge carries, and what a node makes of the messages it gets.
import type { Links } from '../../graph/links';
import { takeRows, type Mix } from '../../runtime/aggregate';
import { indexTensor } from '../../runtime/segments';
import type tf from '../../runtime/tf';
import { labelCount, type Label } from '../labels';
import { arityOf, SimpleFunction, type Result } from './callable';

/** A function of several labels. It has no call signature, so that TypeScript infers the parameters of the usual form. */
type OfMore = CallableFunction;
type OfOneLabel = (i: Label, e: Label, j: Label) => Result;

/** `(i1, …, ik, e, j1, …, jk) => [m, w]`. `i` is the sender and `j` the receiver; `e` is null without edge labels. */
export class Phi extends SimpleFunction<OfOneLabel | OfMore> {
  /** Set if the message is just the sender's label mixed so with the edge's. */
  readonly mix?: Mix;

  applyTo(x: Label[], e: Label | undefined, links: Links): Result {
    const { least, most } = arityOf(this.body);
    const given = 2 * x.length + 1;
    // With one label, the arguments that a function leaves out are plainly e and j. With more, that cannot be told.
    if (least > given || (x.length > 1 && most < given))
      throw new Error(`it has ${least} parameters, but an image of ${labelCount(x.length)} passes ${given}`);
    const rows = (nodes: Int32Array): Label[] => x.map((label) => takeRows(label, nodes));
    return this.func(...rows(links.sources), e ?? null, ...(most < given ? [] : rows(links.targets)));
  }
}

type OfOneMessage = (messages: Label, receivers: tf.Tensor1D, n: number, x: Label) => Result;

/** `(m1, …, mr, receivers, n, x1, …, xk) => [n, w]`. The receivers are in edge order, so not always sorted. */
export class Sigma extends SimpleFunction<OfOneMessage | OfMore> {
  /** Set if a node without messages gets 0 in place of this identity, and the program has not asked for that. */
  readonly unstatedIdentity?: number;

  /** Present if its name may take a parameter: makes the function that `name[text]` stands for. */
  withParameter?(text: string): Sigma;

  /** Present if it can reduce rows along links, with no row made for each. */
  along?(x: Label, links: Links, labels?: Label, mix?: Mix): Label;

  applyTo(messages: Label[], x: Label[], links: Links): Result {
    const { least } = arityOf(this.body);
    const args = [...messages, indexTensor(links.targets, links.targetCount), links.targetCount, ...x];
    if (least > args.length) throw new Error(`it has ${least} parameters, but is passed ${args.length}`);
    return this.func(...args);
  }
}
