// A graph in an npz file: named arrays, the CSR arrays of the GNN benchmarks, or what scipy.sparse.save_npz writes.
import { InputError } from '../../errors';
import { npySource } from '../../formats/npy';
import { listZip } from '../../formats/zip';
import { nodeIds } from '../adjacency';
import { endsOfRows, twoReadings, type Ends } from '../edge-layout';
import { Graph, type GraphOptions } from '../graph';
import { Matrix } from '../matrix';
import { endsIn, matrixOf } from './arrays';
import { CHOOSE_LAYOUT, type Reading } from './reading';

const MAX_DENSE = 2 ** 28;

/** PGL's `edges` are pairs and MindSpore's are rows, so here the name does not tell. */
function endsByShape(edges: Matrix, file: string, { edgeLayout, note }: Reading): Ends {
  const layout = edgeLayout ?? (edges.rows === 2 && edges.width > 2 ? 'rows' : 'pairs');
  if (layout === 'rows') return endsOfRows(edges, 'edges');
  const ends = endsIn(edges, 'edges');
  const readings = !edgeLayout && twoReadings(ends);
  if (readings) note(file, `edges ${readings}; ${CHOOSE_LAYOUT}`);
  return ends;
}

export async function readNpzGraph(file: string, reading: Reading): Promise<Graph> {
  const members = new Map((await listZip(file)).map((member) => [member.name.replace(/\.npy$/, ''), member]));
  const take = async (...names: string[]): Promise<Matrix | undefined> => {
    const member = members.get(names.find((name) => members.has(name)) ?? '');
    return member && matrixOf(await npySource(member), member.label);
  };
  const sparse = async (
    prefix: string,
  ): Promise<{ rows: ArrayLike<number>; columns: ArrayLike<number>; values: Matrix; shape: number[] } | undefined> => {
    const [values, shape, offsets] = [
      await take(`${prefix}data`),
      await take(`${prefix}shape`),
      (await take(`${prefix}indptr`))?.data,
    ];
    const columns = (await take(`${prefix}indices`, `${prefix}col`))?.data;
    if (!values || !shape || !columns) return undefined;
    let row = 0;
    const rows = offsets
      ? new Int32Array(columns.length).map((_, at) => {
          while (at >= offsets[row + 1]!) row++;
          return row;
        })
      : ((await take(`${prefix}row`))?.data ?? []);
    const format = members.get(`${prefix}format`);
    const [text, reader] = [Buffer.alloc(Math.min(format?.size ?? 0, 256)), await format?.inOrder()];
    try {
      await reader?.read(text);
    } finally {
      await reader?.close();
    }
    const byColumn = text.toString('latin1').replaceAll('\0', '').endsWith('csc');
    return { rows: byColumn ? columns : rows, columns: byColumn ? rows : columns, values, shape: [...shape.data] };
  };
  const structure = async (): Promise<GraphOptions> => {
    const [pairs, index, a] = [await take('edges'), await take('edge_index'), await take('a', 'adj')];
    if (pairs) return { edges: endsByShape(pairs, file, reading) };
    if (index) return { edges: endsOfRows(index, 'edge_index') };
    if (a) return { a };
    const matrix = (await sparse('adj_')) ?? (await sparse('adj_matrix.')) ?? (await sparse(''));
    if (!matrix) throw new InputError(file, 'has none of the arrays edges, edge_index and a, and no sparse matrix');
    return {
      edges: { sources: matrix.rows, targets: matrix.columns },
      nodeCount: matrix.shape[0],
      e: matrix.values.data.some((value) => value !== 1) ? matrix.values : undefined,
    };
  };
  const attributes = async (): Promise<Matrix | undefined> => {
    const matrix = (await sparse('attr_')) ?? (await sparse('attr_matrix.'));
    if (!matrix) return undefined;
    const [height = 0, width = 0] = matrix.shape;
    if (!(height * width <= MAX_DENSE))
      throw new InputError(file, `has ${height} × ${width} attributes (limit ${MAX_DENSE})`);
    const [data, rows, columns] = [
      new Float32Array(height * width),
      nodeIds(matrix.rows, height, 'attr_indptr'),
      nodeIds(matrix.columns, width, 'attr_indices'),
    ];
    rows.forEach((row, at) => (data[row * width + columns[at]!]! += matrix.values.data[at]!));
    return new Matrix(data, height, width);
  };
  const [edges, e, weight] = [await structure(), await take('e', 'edge_attr'), await take('edge_weight')];
  const masks: Record<string, Matrix> = {};
  for (const name of members.keys()) if (name.endsWith('_mask')) masks[name] = (await take(name))!;
  return new Graph({
    nodeCount: (await take('num_nodes'))?.data[0],
    ...edges,
    x: (await take('x', 'features', 'attr_matrix')) ?? (await attributes()),
    y: await take('y', 'labels'),
    e: e ?? weight ?? edges.e,
    edgeFeatures: e && weight && { weight },
    nodeFeatures: masks,
  });
}
