// The text files of the TU collection of graph data sets.
import fs from 'node:fs';
import { largest } from '../../collections';
import { InputError } from '../../errors';
import { Graph } from '../graph';
import { Matrix } from '../matrix';
import { endsIn } from './arrays';
import { numbersIn, readTable } from './table';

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
  const read = (part: string): Matrix => numbersIn(readTable(`${prefix}_${part}.txt`));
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
