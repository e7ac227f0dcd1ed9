// Graphs in text tables: an edge list, perhaps with a table of nodes, and the TU collection's files.
import fs from 'node:fs';
import path from 'node:path';
import { largest } from '../../collections';
import { InputError } from '../../errors';
import { linesOf, numberIn } from '../../formats/delimited';
import { Graph } from '../graph';
import { Matrix } from '../matrix';
import { endsIn } from './arrays';

const SOURCE = /^(source|src|from|start|head|u|node_?1|id_?1|from_?node_?id)(_?id)?$/i;
const TARGET = /^(target|dst|dest|destination|to|end|tail|v|node_?2|id_?2|to_?node_?id)(_?id)?$/i;
/** Node numbers beyond this, and far beyond the count of edges, are taken for names. */
const MAX_NUMBER = 1 << 22;

interface Table {
  file: string;
  header?: string[];
  columns: (number | string)[][];
  lines: number[];
}

function readTable(file: string, isHeader: (cells: string[], next?: string[]) => boolean = () => false): Table {
  const table: Table = { file, columns: [], lines: [] };
  const texts: string[][] = [];
  for (const { number, cells } of linesOf(file)) {
    if (table.lines.length === 0) table.columns = Array.from({ length: cells.findLastIndex(Boolean) + 1 }, () => []);
    const width = table.columns.length;
    if (cells.length < width || cells.slice(width).some(Boolean))
      throw new InputError(file, `line ${number} has ${cells.length} cells, but the first has ${width}`);
    if (texts.length < 2) texts.push(cells.slice(0, width));
    table.columns.forEach((column, at) =>
      column.push(/^\d{16}/.test(cells[at]!) ? cells[at]! : (numberIn(cells[at]!) ?? cells[at]!)),
    );
    table.lines.push(number);
  }
  if (!texts[0] || !isHeader(texts[0], texts[1])) return table;
  for (const list of [table.lines, ...table.columns]) list.shift();
  return { ...table, header: texts[0] };
}

function numbers({ file, columns, lines }: Table, wanted = [...columns.keys()]): Matrix {
  const data = new Float64Array(lines.length * wanted.length).map((_, at) => {
    const row = Math.floor(at / wanted.length);
    const cell = columns[wanted[at % wanted.length]!]![row]!;
    if (typeof cell === 'number' || /^\d+$/.test(cell)) return Number(cell);
    throw new InputError(file, `line ${lines[row]} holds "${cell.slice(0, 40)}" where a number belongs`);
  });
  return new Matrix(data, lines.length, wanted.length);
}

const namesColumns = (cells: string[], next?: string[]): boolean =>
  cells.some((cell) => SOURCE.test(cell) || /^(node_?)?id$/i.test(cell)) ||
  cells.some((cell, at) => numberIn(cell) === undefined && numberIn(next?.[at] ?? '0') !== undefined);

/** Besides the columns of `ids`: one of types, one of targets, and the rest as one matrix. */
function partsOf(
  table: Table,
  ids: number[],
): { types?: (string | number)[]; y?: Matrix; rest?: Matrix; weight?: Matrix } {
  const find = (pattern: RegExp): number => table.header?.findIndex((name) => pattern.test(name)) ?? -1;
  const [types, y, weight] = [
    find(/^(type|relation)$/i),
    ids.length === 1 ? find(/^(y|label|class|target)$/i) : -1,
    find(/^weight$/i),
  ];
  const rest = [...table.columns.keys()].filter((at) => ![...ids, types, y].includes(at));
  return {
    types: table.columns[types],
    y: y < 0 ? undefined : numbers(table, [y]),
    rest: rest.length > 0 ? numbers(table, rest) : undefined,
    weight: weight >= 0 && rest.length > 1 ? numbers(table, [weight]) : undefined,
  };
}

/** Nodes that have names are numbered as they come, and the attribute `names` lists them. */
export function readEdgeList(file: string, nodesFile?: string): Graph {
  const [edges, nodes] = [
    readTable(file, namesColumns),
    nodesFile === undefined ? undefined : readTable(nodesFile, namesColumns),
  ];
  if (edges.columns.length < 2)
    throw new InputError(file, edges.columns.length ? 'has one column, not a source and a target' : 'is empty');
  const named = [SOURCE, TARGET].map((pattern) => edges.header?.findIndex((name) => pattern.test(name)) ?? -1);
  const at = named.includes(-1) ? [0, 1] : named;
  const ends = at.map((column) => edges.columns[column]!);
  for (const column of ends) {
    const odd = column.findIndex(
      (cell) => cell === '' || (typeof cell === 'number' && !(Number.isInteger(cell) && cell >= 0)),
    );
    if (odd >= 0) throw new InputError(file, `line ${edges.lines[odd]} holds "${column[odd]}" where a node belongs`);
  }
  const numbered =
    !nodes &&
    ends.every((column) => column.every((cell) => typeof cell === 'number' && cell < MAX_NUMBER + 4 * column.length));
  const names = new Map<string | number, number>();
  nodes?.columns[0]?.forEach((name, row) => {
    if (names.has(name)) throw new InputError(nodes.file, `line ${nodes.lines[row]} repeats the node "${name}"`);
    names.set(name, row);
  });
  const [sources, targets] = (numbered ? ends : [[], []]) as [number[], number[]];
  const numberOf = (name: string | number, row: number): number => {
    if (nodes && !names.has(name))
      throw new InputError(file, `line ${edges.lines[row]} names "${name}", which ${path.basename(nodes.file)} lacks`);
    return names.get(name) ?? names.set(name, names.size).size - 1;
  };
  if (!numbered)
    ends[0]!.forEach((name, row) => (sources.push(numberOf(name, row)), targets.push(numberOf(ends[1]![row]!, row))));
  const [own, others] = [partsOf(edges, at), nodes && partsOf(nodes, [0])];
  return new Graph({
    edges: { sources, targets },
    e: own.rest,
    edgeFeatures: own.weight && { weight: own.weight },
    edgeTypes: own.types,
    x: others?.rest,
    y: others?.y,
    nodeTypes: others?.types,
    ...(!numbered && { nodeCount: names.size, attributes: { names: [...names.keys()].map(String) } }),
  });
}

/** The attributes, then each column of labels one-hot from its least value. */
function withOneHot(attributes: Matrix | undefined, labels: Matrix | undefined, file: string): Matrix | undefined {
  if (!labels) return attributes;
  if (attributes && attributes.rows !== labels.rows)
    throw new InputError(file, `has ${labels.rows} rows, and the attributes have ${attributes.rows}`);
  const { rows } = labels;
  let width = attributes?.width ?? 0;
  const hot = Array.from({ length: labels.width }, (_, column) => {
    const values = new Float64Array(rows).map((__, row) => labels.row(row)[column]!);
    const least = values.reduce((x, y) => Math.min(x, y), Infinity);
    const places = values.map((value) => width + value - least);
    width = largest(places) + 1;
    return places;
  });
  if (!labels.data.every(Number.isInteger) || rows * width > 2 ** 28)
    throw new InputError(file, 'holds labels that are not small whole numbers');
  const result = new Matrix(new Float64Array(rows * width), rows, width);
  for (let row = 0; row < rows; row++) {
    result.row(row).set(attributes?.row(row) ?? []);
    for (const places of hot) result.row(row)[places[row]!] = 1;
  }
  return result;
}

/** All graphs as one batch. `prefix` is the path up to "_A.txt". */
export function readTu(prefix: string): Graph {
  const read = (part: string): Matrix => numbers(readTable(`${prefix}_${part}.txt`));
  const optional = (part: string): Matrix | undefined =>
    fs.existsSync(`${prefix}_${part}.txt`) ? read(part) : undefined;
  const features = (of: string): Matrix | undefined =>
    withOneHot(optional(`${of}_attributes`), optional(`${of}_labels`), `${prefix}_${of}_labels.txt`);
  const [i, pairs] = [read('graph_indicator').data, read('A')];
  const odd = pairs.data.findIndex((node) => !(node >= 1 && node <= i.length));
  if (odd >= 0)
    throw new InputError(
      `${prefix}_A.txt`,
      `edge ${(odd >> 1) + 1} names node ${pairs.data[odd]}, but they go from 1 to ${i.length}`,
    );
  const edges = endsIn(
    new Matrix(
      pairs.data.map((node) => node - 1),
      pairs.rows,
      pairs.width,
    ),
    `${prefix}_A.txt`,
  );
  const y = optional('graph_labels') ?? optional('graph_attributes');
  return new Graph({
    edges,
    nodeCount: i.length,
    i: i.map((graph) => graph - 1),
    x: features('node'),
    e: features('edge'),
    y,
  });
}
