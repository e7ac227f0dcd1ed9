// A graph as a text table of edges, perhaps with a table of nodes.
import path from 'node:path';
import { InputError } from '../../errors';
import { numberIn } from '../../formats/delimited';
import { twoReadings, type Ends } from '../edge-layout';
import { Graph } from '../graph';
import type { Matrix } from '../matrix';
import { CHOOSE_LAYOUT, type Reading } from './reading';
import { numbersIn, readTable, REMARKS, valueIn, type Cell, type Table } from './table';

const SOURCE = /^(source|src|from|start|head|u|node_?1|id_?1|from_?node_?id)(_?id)?$/i;
const TARGET = /^(target|dst|dest|destination|to|end|tail|v|node_?2|id_?2|to_?node_?id)(_?id)?$/i;
const WEIGHT = /^weight$/i;
/** Such as "1,200.5", "$3" or "12%". It was meant as a number, so its column must not be dropped as text. */
const FORMATTED_NUMBER = /^[-+−(]?\p{Sc}?\s*\d[\d.,'\s]*[%)\p{Sc}]?$/u;
/** Node numbers beyond this, and far beyond the count of edges, are taken for names. */
const MAX_NUMBER = 1 << 22;

const namesColumns = (cells: string[], next?: string[]): boolean =>
  cells.some((cell) => SOURCE.test(cell) || /^(node_?)?id$/i.test(cell)) ||
  cells.some((cell, at) => numberIn(cell) === undefined && numberIn(next?.[at] ?? '0') !== undefined);

const isText = (cell: Cell): boolean => valueIn(cell) === undefined;
const isNodeNumber = (cell: Cell): boolean => Number.isInteger(valueIn(cell)) && valueIn(cell)! >= 0;

/** Text among numbers is a mistake, and not a remark, unless the column's title says so. */
function holdsRemarks(column: Cell[], title = ''): boolean {
  if (WEIGHT.test(title) || !column.some(isText)) return false;
  return REMARKS.test(title) || column.every((cell) => isText(cell) && !FORMATTED_NUMBER.test(String(cell)));
}

/** Besides the columns of `ids` and of remarks: one of types, one of targets, and the rest as one matrix. */
function partsOf(
  table: Table,
  ids: number[],
  { note }: Reading,
): { types?: Cell[]; y?: Matrix; rest?: Matrix; weight?: Matrix } {
  const { file, header, columns } = table;
  const find = (pattern: RegExp): number => header?.findIndex((name) => pattern.test(name)) ?? -1;
  const [types, weight] = [find(/^(type|relation)$/i), find(WEIGHT)];
  const y = ids.length === 1 ? find(/^(y|label|class|target)$/i) : -1;
  const others = [...columns.keys()].filter((at) => ![...ids, types, y].includes(at));
  const remarks = others.filter((at) => holdsRemarks(columns[at]!, header?.[at]));
  for (const at of remarks)
    note(file, `the column ${header?.[at] ? `"${header[at]}"` : at + 1} does not hold numbers, and is ignored`);
  const rest = others.filter((at) => !remarks.includes(at));
  return {
    types: columns[types]?.map((cell) => valueIn(cell) ?? cell),
    y: y < 0 ? undefined : numbersIn(table, [y]),
    rest: rest.length > 0 ? numbersIn(table, rest) : undefined,
    weight: weight >= 0 && rest.length > 1 ? numbersIn(table, [weight]) : undefined,
  };
}

/** A table with an edge in each row. Two lines without a header may instead be an `edge_index` that NumPy saved. */
function readEdges(file: string, { edgeLayout, note }: Reading): Table {
  const table = readTable(file, edgeLayout === 'rows' ? undefined : namesColumns);
  const { header, columns, lines } = table;
  if (edgeLayout === 'rows') {
    if (lines.length !== 2)
      throw new InputError(file, `has ${lines.length} rows, not one of sources and one of targets`);
    const rows = [0, 1].map((row) => columns.map((column) => column[row]!));
    return { file, columns: rows, lines: columns.map(() => lines[0]!) };
  }
  if (columns.length < 2)
    throw new InputError(file, columns.length ? 'has one column, not a source and a target' : 'is empty');
  if (edgeLayout || header || lines.length !== 2 || !columns.flat().every(isNodeNumber)) return table;
  const [sources, targets] = columns.map((column) => column.map(Number));
  const readings =
    columns.length === 2
      ? twoReadings({ sources: sources!, targets: targets! })
      : `has two lines, and was read as 2 edges with features, not as the sources and targets of ${columns.length} edges`;
  if (readings) note(file, `${readings}; ${CHOOSE_LAYOUT}`);
  return table;
}

/** Numbers the nodes in the order of their table, or else as the edges name them. */
function numberNames(
  edges: Table,
  ends: Cell[][],
  nodes: Table | undefined,
  areWords: boolean,
): Ends & { names: string[] } {
  // Among numbers, "7" and "7.0" are one node. Long ones stay text, which loses no digits.
  const keyOf = (name: Cell): Cell => (areWords || /^\d{16,}$/.test(String(name)) ? String(name) : Number(name));
  const [numbers, names] = [new Map<Cell, number>(), [] as string[]];
  const add = (name: Cell): number => {
    numbers.set(keyOf(name), names.length);
    return names.push(String(name)) - 1;
  };
  nodes?.columns[0]?.forEach((name, row) => {
    if (numbers.has(keyOf(name)))
      throw new InputError(nodes.file, `line ${nodes.lines[row]} repeats the node "${name}"`);
    add(name);
  });
  const numberOf = (name: Cell, line: number): number => {
    const known = numbers.get(keyOf(name));
    if (nodes && known === undefined)
      throw new InputError(edges.file, `line ${line} names "${name}", which ${path.basename(nodes.file)} lacks`);
    return known ?? add(name);
  };
  const [sources, targets] = [new Int32Array(edges.lines.length), new Int32Array(edges.lines.length)];
  edges.lines.forEach((line, row) => {
    sources[row] = numberOf(ends[0]![row]!, line);
    targets[row] = numberOf(ends[1]![row]!, line);
  });
  return { sources, targets, names };
}

/** Each different spelling is a node of its own. This tells of the first that looks like a slip. */
function doubtAbout(names: readonly string[]): string | undefined {
  const quoted = (name: string): string => `"${name.slice(0, 40)}"`;
  const words = names.filter(isText);
  if (2 * words.length < names.length)
    return `most nodes are numbers, but ${quoted(words[0]!)} is not, so all are read as names, in the order they come`;
  const spellings = new Map<string, string>();
  for (const name of words) {
    const plain = name
      .normalize('NFKC')
      .toLowerCase()
      .replace(/\s+/g, ' ')
      .replace(/[.,;]$/, '');
    const earlier = spellings.get(plain);
    if (earlier !== undefined)
      return `${quoted(earlier)} and ${quoted(name)} are spelt differently, and are read as two nodes`;
    spellings.set(plain, name);
  }
  return undefined;
}

/** Nodes that have names are numbered as they come, and the attribute `names` lists them. */
export function readEdgeList(file: string, nodesFile: string | undefined, reading: Reading): Graph {
  const edges = readEdges(file, reading);
  const nodes = nodesFile === undefined ? undefined : readTable(nodesFile, namesColumns);
  const titled = [SOURCE, TARGET].map((pattern) => edges.header?.findIndex((name) => pattern.test(name)) ?? -1);
  const at = titled.includes(-1) ? [0, 1] : titled;
  if (at.some((column) => WEIGHT.test(edges.header?.[column] ?? '')))
    throw new InputError(file, 'has "weight" where a column of nodes belongs; call those two "source" and "target"');
  const ends = at.map((column) => edges.columns[column]!);
  const areWords = [...ends, nodes?.columns[0] ?? []].some((column) =>
    column.some((cell) => cell !== '' && isText(cell)),
  );
  for (const column of ends) {
    const odd = column.findIndex((cell) => (areWords ? cell === '' : !isNodeNumber(cell)));
    if (odd >= 0) throw new InputError(file, `line ${edges.lines[odd]} holds "${column[odd]}" where a node belongs`);
  }
  const areNumbers =
    !nodes &&
    !areWords &&
    ends.every((column) => column.every((cell) => Number(cell) < MAX_NUMBER + 4 * column.length));
  const named = areNumbers ? undefined : numberNames(edges, ends, nodes, areWords);
  const doubt = areWords && !nodes && doubtAbout(named!.names);
  if (doubt) reading.note(file, doubt);
  const [own, others] = [partsOf(edges, at, reading), nodes && partsOf(nodes, [0], reading)];
  return new Graph({
    edges: named ?? { sources: ends[0]!.map(Number), targets: ends[1]!.map(Number) },
    e: own.rest,
    edgeFeatures: own.weight && { weight: own.weight },
    edgeTypes: own.types,
    x: others?.rest,
    y: others?.y,
    nodeTypes: others?.types,
    ...(named && { nodeCount: named.names.length, attributes: { names: named.names } }),
  });
}
