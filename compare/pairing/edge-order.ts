// Two runs may list one graph's edges in other orders or the other way round, and one may have the loops in its data
// that the other's layers add. This gives B's edge tensors A's form before a step is paired. The layers' results
// then show whether that form matters.
import { append } from '../../src/collections';
import { isGraphLayer } from '../../src/frameworks/graph-settings';
import type { Manifest } from '../../src/run/manifest';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { fingerprintData } from '../../src/tensor/fingerprint';
import { readValues, type TensorSource } from '../../src/tensor/source';
import { countOf, estimatePair } from '../model/pair';
import { isEdgeList } from '../model/step-tree';

export interface RecordedSide {
  rows: Row[];
  manifest: Pick<Manifest, 'layers'>;
  open(row: Row): Promise<TensorSource | undefined>;
}

interface Kept {
  row: Row;
  values: Float64Array;
}

/** An edge list, and the tensors with a row for each edge that are passed along with it. */
interface EdgeList extends Kept {
  companions: Kept[];
}

/** For each of A's edges, B's; or this for a loop that B lacks. */
const NO_EDGE = -1;

const edgeCount = ({ row }: Kept): number => row.shape[1]!;
const widthOf = ({ row }: Kept): number => countOf(row) / row.shape[0]!;

async function edgeListsOf(side: RecordedSide): Promise<EdgeList[]> {
  const graphLayers = new Set(side.manifest.layers.filter(isGraphLayer).map(({ name }) => name));
  if (graphLayers.size === 0) return [];
  const inputs = new Map<number | undefined, Row[]>();
  for (const row of side.rows)
    if (row.kind === 'input' && (graphLayers.has(row.name) || row.parent === undefined)) append(inputs, row.call, row);
  const read = async (row: Row): Promise<Kept> => ({ row, values: await readValues((await side.open(row))!) });
  const lists = new Map<number, EdgeList>();
  for (const rows of inputs.values()) {
    const row = rows.find((one) => one.file && isEdgeList(one));
    if (!row) continue;
    const list = lists.get(row.tensor) ?? { ...(await read(row)), companions: [] };
    lists.set(row.tensor, list);
    // The nodes' features come before the edges, and may have as many rows by chance.
    for (const one of rows.slice(rows.indexOf(row) + 1)) {
      const isNew = !list.companions.some((known) => known.row.tensor === one.tensor);
      if (one.file && isNew && one.shape[0] === edgeCount(list) && isFloat(one.dtype))
        list.companions.push(await read(one));
    }
  }
  return [...lists.values()];
}

/** Compares the ends of two edges. Parallel edges are told apart by their first weight. */
function sortedEdges(list: EdgeList, isTurned: boolean): { edge: number; from: number; to: number }[] {
  const [count, [weights]] = [edgeCount(list), list.companions];
  const [first, second] = isTurned ? [count, 0] : [0, count];
  const weightOf = (edge: number): number => (weights ? weights.values[edge * widthOf(weights)]! : 0);
  return Array.from({ length: count }, (_, edge) => ({
    edge,
    from: list.values[first + edge]!,
    to: list.values[second + edge]!,
  })).sort((x, y) => x.from - y.from || x.to - y.to || weightOf(x.edge) - weightOf(y.edge));
}

/** B's edge for each of A's. Undefined unless they have the same edges, but for loops. */
function orderOf(a: EdgeList, b: EdgeList, isTurned: boolean): Int32Array | undefined {
  const [ours, theirs] = [sortedEdges(a, false), sortedEdges(b, isTurned)];
  const order = new Int32Array(ours.length).fill(NO_EDGE);
  for (let [i, j] = [0, 0]; i < ours.length || j < theirs.length;) {
    const [x, y] = [ours[i], theirs[j]];
    const ahead = !x ? 1 : !y ? -1 : x.from - y.from || x.to - y.to;
    const lone = ahead < 0 ? x : y;
    if (ahead === 0) order[x!.edge] = y!.edge;
    else if (lone!.from !== lone!.to) return undefined;
    if (ahead <= 0) i++;
    if (ahead >= 0) j++;
  }
  return order;
}

/** B's tensor in A's order. A loop that B lacks has no value to compare, so it gets that of `like`. */
function reordered(own: Kept, like: Kept, order: Int32Array): Row {
  const width = widthOf(own);
  const values = like.values.map((value, at) => {
    const edge = order[Math.floor(at / width)]!;
    return edge === NO_EDGE ? value : own.values[edge * width + (at % width)]!;
  });
  return { ...own.row, ...fingerprintData(values, 'float64', like.row.shape), dtype: own.row.dtype };
}

/** B's rows in A's form, and how far they then are from A's. */
function inFormOf(a: EdgeList, b: EdgeList, isTurned: boolean): { rows: Row[]; error: number } | undefined {
  const order = orderOf(a, b, isTurned);
  if (!order) return undefined;
  const form = { rows: [{ ...a.row, dtype: b.row.dtype, tensor: b.row.tensor }], error: 0 };
  for (const own of b.companions) {
    const alike = a.companions.filter((like) => widthOf(like) === widthOf(own));
    const pairs = alike.map((like) => estimatePair(like.row, reordered(own, like, order)));
    const [closest] = pairs.sort((x, y) => x.error - y.error);
    if (closest) form.rows.push(closest.b);
    form.error += closest?.error ?? 0;
  }
  return form;
}

const areEqual = (a: Kept, b: Kept): boolean =>
  a.values.length === b.values.length && a.values.every((value, at) => value === b.values[at]);

/** B's rows; the very same list if no edges are in another form. */
export async function withEdgesInOneForm(a: RecordedSide, b: RecordedSide): Promise<Row[]> {
  const listsA = await edgeListsOf(a);
  const changed = new Map<number, Row>();
  for (const own of listsA.length > 0 ? await edgeListsOf(b) : []) {
    const candidates = listsA.filter(({ row }) => row.pass === own.row.pass);
    const isPlain = own.companions.length === 0;
    if (isPlain && candidates.some((like) => areEqual(like, own))) continue;
    const forms = candidates.flatMap((like) =>
      [false, true].flatMap((isTurned) => {
        const form = inFormOf(like, own, isTurned);
        return form ? { ...form, isSame: !isTurned && areEqual(like, own) } : [];
      }),
    );
    const [best] = forms.sort((x, y) => x.error - y.error);
    for (const row of best && !best.isSame ? best.rows : []) changed.set(row.tensor, row);
  }
  if (changed.size === 0) return b.rows;
  return b.rows.map((row) => {
    const form = changed.get(row.tensor);
    if (!form) return row;
    const { shape, max, min, mean, l2, sketch, sample } = form;
    return { ...row, shape, max, min, mean, l2, sketch, sample, file: '' };
  });
}
