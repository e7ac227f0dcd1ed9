// Finds the nodes that can influence one node's result, by walking the program backwards along the edges.
import { Adjacency, nodeIds } from '../graph/adjacency';
import { Graph } from '../graph/graph';
import { range, type Links } from '../graph/links';
import { Matrix } from '../graph/matrix';
import { unseen } from '../runtime/observer';
import tf from '../runtime/tf';
import { allParts, type Part, type PartOf } from './compiler/parts';
import type { CompilerConfig } from './config';
import { drawGraph, type DrawOptions } from './draw/draw';
import type { Frame } from './frame';
import { Evaluation } from './model/evaluate';
import { prepare, type ModelInputs } from './model/inputs';
import { compiledOf, type MGModel } from './model/model';

/** For each member of a tuple, the nodes whose row is needed, each with its distance from the node asked about. */
type Needs = Map<number, number>[];

/** The subgraph, with its nodes numbered anew. `y` is the model's result, its members side by side. */
export type Explanation = Graph & {
  attributes: {
    /** The number that each node had. */
    nodes: number[];
    /** How many edges each is from the node asked about. */
    hierarchy: number[];
    outputs: Matrix[];
  };
};

const nothing = (types: readonly unknown[]): Needs => types.map(() => new Map<number, number>());

/** Returns whether anything was new. */
function absorb(into: Map<number, number>, from: Iterable<[number, number]>): boolean {
  let grew = false;
  for (const [node, distance] of from)
    if (distance < (into.get(node) ?? Infinity)) grew = Boolean(into.set(node, distance));
  return grew;
}

function* sendersTo(
  needs: Iterable<[number, number]>,
  { incoming: { offsets, neighbours } }: Links,
): Generator<[number, number]> {
  for (const [node, distance] of needs)
    for (const sender of neighbours.subarray(offsets[node], offsets[node + 1])) yield [sender, distance + 1];
}

class Walk {
  private readonly variables: Needs[] = [];

  constructor(
    private readonly frame: Frame,
    private readonly config: CompilerConfig,
    private readonly iterations: ReadonlyMap<Part, number>,
  ) {}

  /** What `part` needs of its input to give what is `wanted` of it. */
  back(part: Part, wanted: Needs): Needs {
    const needs = nothing(part.inputs);
    const add = (into: Needs, from: Needs, first = 0): Needs => (
      from.forEach((one, k) => absorb(into[first + k]!, one)),
      needs
    );
    if (part.op === 'pick') return add(needs, wanted, part.first);
    if (part.op === 'variable') return add(this.variables[part.level]!, wanted);
    if (part.op === 'sequence') return part.parts.reduceRight((later, step) => this.back(step, later), wanted);
    if (part.op === 'loop') return add(needs, this.loop(part, wanted, needs));
    if (part.op === 'parallel') {
      let next = 0;
      for (const one of part.parts) add(needs, this.back(one, wanted.slice(next, (next += one.outputs.length))));
      return needs;
    }
    const all = new Map<number, number>();
    for (const one of wanted) absorb(all, one);
    if (part.op === 'image') absorb(all, sendersTo([...all], this.frame.links(part.direction)));
    return needs.map(() => all);
  }

  private loop(part: PartOf<'loop'>, wanted: Needs, ofInput: Needs): Needs {
    // Without a tolerance the last two rounds change nothing, so the result was there before them.
    const exact = part.outputs.every(({ dtype }) => this.config.toleranceFor(dtype) === 0);
    let value = wanted;
    for (let rounds = part.count ?? (this.iterations.get(part) ?? 0) + (exact ? -1 : 1); rounds > 0; rounds--) {
      const variable = (this.variables[part.level] = nothing(part.outputs));
      const needs = this.back(part.body, value);
      if (part.initial) needs.forEach((one, k) => absorb(ofInput[k]!, one));
      const earlier = part.initial ? variable : needs;
      const same = earlier.every(
        (one, k) => one.size === value[k]!.size && [...one.keys()].every((node) => value[k]!.has(node)),
      );
      value = earlier;
      if (same) break;
    }
    return part.initial ? this.back(part.initial, value) : value;
  }
}

/** Every node of the graph, by its distance along edges in either direction. Those with none come last. */
function flood(node: number, { a, index }: Frame): Map<number, number> {
  const distances = new Map([[node, 0]]);
  for (const entry of distances) for (const links of [a, a.reversed]) absorb(distances, sendersTo([entry], links));
  const beyond = [...distances.values()].at(-1)! + 1;
  for (const other of range(a.nodeCount))
    if (index[other] === index[node] && !distances.has(other)) distances.set(other, beyond);
  return distances;
}

function sideBySide(outputs: Matrix[]): Matrix {
  if (outputs.length === 1) return outputs[0]!;
  return Matrix.from(
    Array.from({ length: outputs[0]!.rows }, (_, row) => outputs.flatMap((label) => [...label.row(row)])),
  );
}

export class MGExplainer {
  constructor(private readonly model: MGModel) {}

  /** With a `file` among the options, the subgraph is also drawn. */
  explain(node: number, inputs: ModelInputs, options: Partial<DrawOptions> = {}): Explanation {
    const { root, config } = compiledOf(this.model);
    let graph!: Explanation;
    tf.tidy(() => {
      const { x, frame } = prepare(inputs, config);
      nodeIds([node], frame.nodeCount, 'explain', () => 'the node');
      const evaluation = new Evaluation(config);
      const results = unseen(() => evaluation.start(root, x, frame));
      const global = [...allParts(root)].some(
        (part) => part.op === 'branch' || (part.op === 'psi' && !part.psi.f.local),
      );
      const distances = global
        ? flood(node, frame)
        : new Walk(frame, config, evaluation.iterations).back(
            root,
            root.outputs.map(() => new Map([[node, 0]])),
          )[0]!;
      const nodes = Int32Array.from(distances.set(node, 0).keys()).sort();
      const { adjacency, edges }: { adjacency: Adjacency; edges: Int32Array } = frame.a.among(nodes);
      const outputs = results.map((label) => Matrix.from(label).take(nodes));
      const attributes = { nodes: [...nodes], hierarchy: Array.from(nodes, (one) => distances.get(one)), outputs };
      graph = new Graph({
        x: Matrix.from(x).take(nodes),
        a: adjacency,
        e: frame.e && Matrix.from(frame.e).take(edges),
        y: sideBySide(outputs),
        attributes,
      }) as Explanation;
    });
    const { nodes, hierarchy, outputs } = graph.attributes;
    const { file } = options;
    if (file)
      drawGraph(
        { labels: [graph.x!], results: outputs, a: graph.a, e: graph.e, ids: nodes, hierarchy },
        { title: `What node ${node} depends on`, ...options, file },
      );
    return graph;
  }
}
