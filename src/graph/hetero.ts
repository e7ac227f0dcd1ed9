// A graph with several relations over one set of nodes, each with edge features of its own.
import { InputError } from '../errors';
import { checkOptions } from '../suggest';
import { Adjacency, type EdgesLike } from './adjacency';
import { stacked } from './batch';
import { Categories, type CategoriesLike } from './categories';
import { subgraph, type Subgraph } from './edit';
import { Graph, mapFeatures, type FeaturesLike, type GraphOptions } from './graph';
import { joined } from './links';
import type { Matrix } from './matrix';

export interface HeteroGraphOptions extends Pick<GraphOptions, 'x' | 'y' | 'nodeCount' | 'nodeFeatures'> {
  /** By edge type. */
  edges: Readonly<Record<string, EdgesLike>>;
  edgeFeatures?: Readonly<Record<string, FeaturesLike>>;
  /** A type for each node, or [node, type] pairs. */
  nodeTypes?: CategoriesLike | readonly (readonly [number, string])[];
}

function typesInOrder(given: HeteroGraphOptions['nodeTypes']): CategoriesLike | undefined {
  if (!Array.isArray(given) || !Array.isArray(given[0])) return given as CategoriesLike | undefined;
  const types = new Map(given as [number, string][]);
  return Array.from(given, (_, node) => {
    if (types.has(node)) return types.get(node)!;
    throw new InputError('nodeTypes', `has none for node ${node}`);
  });
}

export class HeteroGraph {
  /** All relations as one graph with `edgeTypes`, and with the edge features that all of them have alike. */
  readonly merged: Graph;
  readonly #relations: Graph[];

  constructor(options: HeteroGraphOptions) {
    const {
      edges,
      edgeFeatures = {},
      nodeTypes,
      ...shared
    } = checkOptions('HeteroGraph', options, [
      'edges',
      'edgeFeatures',
      'nodeTypes',
      'x',
      'y',
      'nodeCount',
      'nodeFeatures',
    ]);
    const names = Object.keys(edges);
    checkOptions('edgeFeatures', edgeFeatures, names);
    const parts = names.map((name) => Adjacency.from(edges[name]!, shared.nodeCount, name));
    const edgeTypes = new Categories(names, joined(...parts.map(({ count }, id) => new Int32Array(count).fill(id))));
    const ends = {
      sources: joined(...parts.map(({ sources }) => sources)),
      targets: joined(...parts.map(({ targets }) => targets)),
    };
    const bare = new Graph({ ...shared, edges: ends, edgeTypes, nodeTypes: typesInOrder(nodeTypes) });
    this.#relations = parts.map(({ sources, targets }, id) =>
      bare.with({
        a: new Adjacency(sources, targets, bare.nodeCount),
        edgeTypes: undefined,
        edgeFeatures: edgeFeatures[names[id]!],
      }),
    );
    const each = (name: string): (Matrix | undefined)[] => this.#relations.map((graph) => graph.edgeFeatures[name]);
    const common = Object.entries(this.#relations[0]?.edgeFeatures ?? {}).filter(([name, { width }]) =>
      each(name).every((other) => other?.width === width),
    );
    this.merged = bare.with({
      edgeFeatures: mapFeatures(Object.fromEntries(common), (_, name) => stacked(each(name), name)!),
    });
  }

  get edgeTypes(): readonly string[] {
    return this.merged.edgeTypes!.names;
  }

  /** All the nodes, and the edges of one type. */
  relation(edgeType: string): Graph {
    return this.#relations[this.merged.edgeTypes!.idOf(edgeType)]!;
  }

  /** The nodes are numbered anew in the order given. */
  subgraph(nodes: ArrayLike<number>): HeteroSubgraph {
    const whole = subgraph(this.merged, nodes);
    const { x, y, nodeCount, nodeFeatures, nodeTypes } = whole;
    const parts = Object.fromEntries(this.edgeTypes.map((name) => [name, subgraph(this.relation(name), nodes)]));
    const [edges, edgeFeatures] = [mapFeatures(parts, ({ a }) => a), mapFeatures(parts, (part) => part.edgeFeatures)];
    return new HeteroSubgraph(
      { x, y, nodeCount, nodeFeatures, nodeTypes, edges, edgeFeatures },
      whole,
      mapFeatures(parts, ({ parentEdges }) => parentEdges),
    );
  }
}

export class HeteroSubgraph extends HeteroGraph {
  readonly #whole: Subgraph;

  constructor(
    options: HeteroGraphOptions,
    whole: Subgraph,
    /** By edge type, what its edges are in that relation of the graph that it was taken from. */
    readonly parentEdges: Readonly<Record<string, Int32Array>>,
  ) {
    super(options);
    this.#whole = whole;
  }

  get parentNodes(): Int32Array {
    return this.#whole.parentNodes;
  }

  toParent(nodes: ArrayLike<number>): Int32Array {
    return this.#whole.toParent(nodes);
  }

  fromParent(nodes: ArrayLike<number>): Int32Array {
    return this.#whole.fromParent(nodes);
  }
}
