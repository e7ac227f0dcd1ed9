// Remembers results that depend on the edges alone, such as a GCN's `const[1] ; <|sum ; pow[-0.5]`, from call to call.
import type { Adjacency } from '../../graph/adjacency';
import { viewOf, type Values } from '../../runtime/heap';
import tf from '../../runtime/tf';
import type { Part } from '../compiler/parts';
import { constantFunctions, pureFunctions } from '../functions/purity';
import type { Label } from '../labels';

/** Plain arrays, which go away with their graph. A tensor would have to be disposed. Null for any other part. */
const remembered = new WeakMap<Part, WeakMap<Adjacency, Values[]> | null>();

const isPure = (part: Part): boolean =>
  part.op === 'psi'
    ? pureFunctions.has(part.psi.f)
    : part.op === 'image' && !part.phi && pureFunctions.has(part.sigma.f);

function dependsOnEdgesAlone(part: Part): boolean {
  if (part.op !== 'sequence') return false;
  const [first, ...rest] = part.parts;
  return first?.op === 'psi' && constantFunctions.has(first.psi.f) && rest.every(isPure);
}

/** The result of `compute`, which runs only once for each graph if the part allows that. */
export function oncePerGraph(part: Part, a: Adjacency, compute: () => Label[]): Label[] {
  if (!remembered.has(part)) remembered.set(part, dependsOnEdgesAlone(part) ? new WeakMap() : null);
  const byGraph = remembered.get(part);
  const known = byGraph?.get(a);
  if (known)
    return part.outputs.map(({ dtype, width }, k) => tf.tensor2d(known[k]!.slice(), [a.nodeCount, width], dtype));
  const labels = compute();
  byGraph?.set(
    a,
    labels.map((label) => viewOf(label).slice()),
  );
  return labels;
}
