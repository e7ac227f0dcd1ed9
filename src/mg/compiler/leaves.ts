// Applies the host's functions and checks what they give. The compiler does so on dummies, and the model on real data.
import { messageOf } from '../../errors';
import { takeRows } from '../../runtime/aggregate';
import { detach } from '../../runtime/engine';
import { roundTo, type HalfType } from '../../runtime/rounding';
import tf from '../../runtime/tf';
import type { Frame } from '../frame';
import type { Result } from '../functions/callable';
import { typeOf, typesText, type Label } from '../labels';
import type { Name } from '../language/ast';
import { MGError } from '../language/errors';
import { printName } from '../language/print';
import type { Operation } from './parts';

export type Leaf = Operation & { op: 'psi' | 'image' };

function faultIn(result: unknown, rows: number, what: string): string | undefined {
  if (!(result instanceof tf.Tensor))
    return `gives ${result instanceof Promise ? 'a promise' : typeof result}, not a tensor`;
  const { dtype, rank, shape } = result as tf.Tensor;
  if (!['float32', 'int32', 'bool'].includes(dtype)) return `gives ${dtype} values`;
  if (rank === 2 && shape[0] === rows && shape[1]! > 0) return undefined;
  return `gives the shape [${shape.join(', ')}] for ${rows} ${what}s, not a matrix with a row for each`;
}

function checked(node: Name, x: Label[], rows: number, what: 'node' | 'edge', apply: () => Result): Label[] {
  let labels: tf.Tensor[];
  try {
    labels = [apply()].flat();
  } catch (error) {
    throw new MGError(`"${printName(node)}" cannot take ${typesText(x.map(typeOf))}: ${messageOf(error)}`, node, error);
  }
  const fault =
    labels.length === 0 ? 'gives no label' : labels.map((label) => faultIn(label, rows, what)).find(Boolean);
  if (fault) throw new MGError(`"${printName(node)}" ${fault}`, node);
  return labels as Label[];
}

function applyImage(
  { direction, phi, sigma }: Leaf & { op: 'image' },
  x: Label[],
  frame: Frame,
  precision?: HalfType,
): Label[] {
  const [links, { e, nodeCount }, first] = [frame.links(direction), frame, x[0]!];
  if (!phi && x.length > 1)
    throw new MGError(`an image without φ takes 1 label, but is given ${typesText(x.map(typeOf))}`, sigma.node);
  const mixes =
    phi?.f.mix &&
    x.length === 1 &&
    first.dtype === 'float32' &&
    e?.dtype === 'float32' &&
    [1, first.shape[1]].includes(e.shape[1]);
  if (sigma.f.along && (!phi || mixes))
    return checked(sigma.node, x, nodeCount, 'node', () => sigma.f.along!(first, links, phi && e, phi?.f.mix));
  const messages = phi
    ? checked(phi.node, x, links.count, 'edge', () => phi.f.applyTo(x, e, links)).map((rows) =>
        roundTo(rows, precision),
      )
    : [takeRows(first, links.sources)];
  return checked(sigma.node, messages, nodeCount, 'node', () => sigma.f.applyTo(messages, x, links));
}

export function applyLeaf(leaf: Leaf, x: Label[], frame: Frame, precision?: HalfType): Label[] {
  return tf.tidy(() => {
    const labels =
      leaf.op === 'image'
        ? applyImage(leaf, x, frame, precision)
        : checked(leaf.psi.node, x, frame.nodeCount, 'node', () => leaf.psi.f.applyTo(x, frame));
    // TF.js would look for the gradient of a comparison, and fail.
    return labels.map((label) =>
      x.includes(label) ? label : label.dtype === 'float32' ? roundTo(label, precision) : detach(label),
    );
  });
}
