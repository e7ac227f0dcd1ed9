// MindSpore's graph data in MindRecord: a row for each node and each edge, with features that are known by number.
import { MindRecordReader } from '../../data/mindrecord/read';
import { MindRecordWriter, type MindRecordOptions } from '../../data/mindrecord/write';
import { numbersOf, toArray, type NDArray, type Row, type Schema, type ValueLike } from '../../data/values';
import { InputError } from '../../errors';
import type { Categories } from '../categories';
import { Graph, type Features } from '../graph';
import { Matrix } from '../matrix';

type Of = 'node' | 'edge';

/** A row that lacks a feature gets zeros. */
function featuresIn(rows: Row[], of: Of, schema: Schema, file: string): Record<string, Matrix> {
  const present = rows.map((row) =>
    [...numbersOf(toArray(row[`${of}_feature_index`] ?? []))].filter((number) => number >= 0),
  );
  const numbers = [...new Set(present.flat())].sort((x, y) => x - y);
  const features = numbers.map((number): [string, Matrix] => {
    const name = `${of}_feature_${number}`;
    if (!schema[name]?.shape) throw new InputError(file, `lists the feature ${name}, but has no such array`);
    const values = rows.map((row, at) => (present[at]!.includes(number) ? numbersOf(row[name] as NDArray) : []));
    const width = values.reduce((most, { length }) => Math.max(most, length), 0);
    const data = new (
      schema[name].type === 'float32' ? Float32Array : schema[name].type === 'int32' ? Int32Array : Float64Array
    )(rows.length * width);
    values.forEach((own, at) => data.set(own, at * width));
    return [String(number), new Matrix(data, rows.length, width)];
  });
  const weight = Float32Array.from(rows, (row) => Number(row.weight ?? 1));
  return {
    ...Object.fromEntries(features),
    ...(weight.some((value) => value !== 1) && { weight: Matrix.from(weight) }),
  };
}

/** Nodes are numbered in the order of their rows, and the attribute `names` has their ids. */
export function readGraphRecord(file: string): Graph {
  const reader = new MindRecordReader(file);
  if (!['attribute', 'first_id', 'second_id', 'third_id', 'type'].every((name) => name in reader.schema))
    throw new InputError(file, 'is MindRecord, but not with the schema of graph data');
  const all = [...reader];
  const [nodes, edges] = ['n', 'e'].map((mark) => all.filter(({ attribute }) => attribute === mark)) as [Row[], Row[]];
  const numbers = new Map(nodes.map(({ first_id }, number) => [first_id, number]));
  const [sources, targets] = ['second_id', 'third_id'].map((end) =>
    edges.map((edge) => {
      if (numbers.has(edge[end])) return numbers.get(edge[end])!;
      throw new InputError(file, `edge ${Number(edge.first_id)} names node ${Number(edge[end])}, which has no row`);
    }),
  );
  return new Graph({
    edges: { sources: sources!, targets: targets! },
    nodeFeatures: featuresIn(nodes, 'node', reader.schema, file),
    edgeFeatures: featuresIn(edges, 'edge', reader.schema, file),
    nodeTypes: nodes.map(({ type }) => Number(type)),
    edgeTypes: edges.map(({ type }) => Number(type)),
    attributes: { names: nodes.map(({ first_id }) => (first_id as number | bigint).toString()) },
  });
}

/** Features are numbered from 1: `x` or `e`, a `y` with a row for each node, then the named ones. */
export function saveGraphRecord(graph: Graph, file: string, options: Omit<MindRecordOptions, 'schema'> = {}): void {
  const listed = (features: Features, ...first: (Matrix | undefined)[]): Matrix[] =>
    [
      ...new Set([
        ...first,
        ...Object.entries(features).map(([name, matrix]) => (name === 'weight' ? undefined : matrix)),
      ]),
    ].filter((matrix) => matrix !== undefined);
  const features = {
    node: listed(graph.nodeFeatures, graph.x, graph.y?.rows === graph.nodeCount ? graph.y : undefined),
    edge: listed(graph.edgeFeatures, graph.e),
  };
  const schema: Schema = {
    first_id: { type: 'int64' },
    second_id: { type: 'int64' },
    third_id: { type: 'int64' },
    type: { type: 'int32' },
    weight: { type: 'float32' },
    attribute: { type: 'string' },
  };
  const absent: Record<string, ValueLike> = {};
  for (const [of, matrices] of Object.entries(features)) {
    [schema[`${of}_feature_index`], absent[`${of}_feature_index`]] = [{ type: 'int32', shape: [-1] }, [-1]];
    matrices.forEach(({ dtype }, at) => {
      schema[`${of}_feature_${at + 1}`] = {
        type: dtype === 'float32' || dtype === 'float64' ? dtype : dtype === 'uint32' ? 'int64' : 'int32',
        shape: [-1],
      };
      absent[`${of}_feature_${at + 1}`] = [0];
    });
  }
  const typeOf = (types: Categories | undefined, at: number): number =>
    !types
      ? 0
      : types.names.every((name) => /^\d{1,9}$/.test(name))
        ? Number(types.names[types.ids[at]!])
        : types.ids[at]!;
  const writer = MindRecordWriter.create(file, { description: 'mindrecord_graph_schema', ...options, schema });
  const total = graph.nodeCount + graph.edgeCount;
  const add = (of: Of, at: number, own: Record<string, ValueLike>): void => {
    const values = features[of].map((matrix, number): [string, ValueLike] => [
      `${of}_feature_${number + 1}`,
      toArray(matrix.row(at)),
    ]);
    const index = values.length > 0 ? values.map((_, number) => number + 1) : [-1];
    const row = {
      ...absent,
      ...Object.fromEntries(values),
      [`${of}_feature_index`]: index,
      first_id: at,
      attribute: of[0]!,
      ...own,
    };
    writer.add(row, Math.floor((writer.count * writer.files.length) / total));
  };
  try {
    for (const node of graph.nodes())
      add('node', node, {
        second_id: 0,
        third_id: 0,
        type: typeOf(graph.nodeTypes, node),
        weight: graph.nodeFeatures.weight?.data[node] ?? 1,
      });
    for (const edge of graph.edgeIds())
      add('edge', edge, {
        second_id: graph.a.sources[edge]!,
        third_id: graph.a.targets[edge]!,
        type: typeOf(graph.edgeTypes, edge),
        weight: graph.weights?.data[edge] ?? 1,
      });
    writer.commit();
  } finally {
    writer.abort();
  }
}
