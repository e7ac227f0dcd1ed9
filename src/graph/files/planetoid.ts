// The citation graphs Cora, CiteSeer and PubMed, in the files "ind.NAME.*" of Yang, Cohen and Salakhutdinov (2016).
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../errors';
import { Instance } from '../../formats/pickle';
import { arrayIn, readPickle } from '../../formats/pickled-arrays';
import { readText } from '../../formats/text';
import { Adjacency, nodeIds } from '../adjacency';
import { Graph } from '../graph';
import { Matrix } from '../matrix';

const VALIDATION_NODES = 500;

/** What the files' names begin with, if the folder has them. */
export function planetoidIn(folder: string): string | undefined {
  const names = fs.readdirSync(folder).filter((name) => /^ind\..+\.allx$/.test(name));
  if (names.length > 1) throw new InputError(folder, `holds ${names.length} Planetoid data sets; give each a folder`);
  return names[0] && path.join(folder, names[0].slice(0, -'.allx'.length));
}

/** Each citation once in each direction, without self-loops. */
function citations(file: string, nodeCount: number): Adjacency {
  const content = readPickle(file);
  const lists = content instanceof Instance ? content.items : content;
  if (!(lists instanceof Map)) throw new InputError(file, 'holds no table of neighbours');
  const keys = new Set<number>();
  for (const [key, list] of lists) {
    const [node, ...others] = nodeIds([key, list].flat(), nodeCount, file, () => 'a node');
    for (const other of others) if (other !== node) keys.add(node! * nodeCount + other).add(other * nodeCount + node!);
  }
  const sorted = Float64Array.from(keys).sort();
  return new Adjacency(
    Int32Array.from(sorted, (key) => key / nodeCount),
    Int32Array.from(sorted, (key) => key % nodeCount),
    nodeCount,
  );
}

/** `y` holds class numbers. The attributes trainMask, valMask and testMask give the public split. */
export function readPlanetoid(prefix: string): Graph {
  const [allx, tx, ally, ty, labelled] = ['allx', 'tx', 'ally', 'ty', 'y'].map((part) =>
    Matrix.from(arrayIn(readPickle(`${prefix}.${part}`), `${prefix}.${part}`), `${prefix}.${part}`),
  ) as [Matrix, Matrix, Matrix, Matrix, Matrix];
  const indexFile = `${prefix}.test.index`;
  const lines = readText(indexFile, 64 << 20).match(/\S+/g) ?? [];
  // CiteSeer's test nodes have gaps, which are nodes without features.
  const tests = nodeIds(
    lines.map((line) => (/^\d+$/.test(line) ? Number(line) : line)),
    allx.rows + 2 * tx.rows,
    indexFile,
  );
  if (tests.length !== tx.rows || ty.rows !== tx.rows || ally.rows !== allx.rows || tx.width !== allx.width)
    throw new InputError(prefix, 'has files that disagree in their numbers of nodes or features');
  const nodeCount = tests.reduce((count, node) => Math.max(count, node + 1), allx.rows);
  const [x, y] = [new Float32Array(nodeCount * allx.width), new Int32Array(nodeCount)];
  const put = (node: number, features: Matrix, classes: Matrix, row: number): void => {
    x.set(features.row(row), node * allx.width);
    y[node] = Math.max(classes.row(row).indexOf(1), 0);
  };
  for (let node = 0; node < allx.rows; node++) put(node, allx, ally, node);
  tests.forEach((node, row) => put(node, tx, ty, row));
  const mask = (holds: (node: number) => boolean): boolean[] =>
    Array.from({ length: nodeCount }, (_, node) => holds(node));
  const tested = new Set(tests);
  const attributes = {
    trainMask: mask((node) => node < labelled.rows),
    valMask: mask((node) => node >= labelled.rows && node < Math.min(labelled.rows + VALIDATION_NODES, allx.rows)),
    testMask: mask((node) => tested.has(node)),
  };
  return new Graph({
    x: new Matrix(x, nodeCount, allx.width),
    y,
    a: citations(`${prefix}.graph`, nodeCount),
    attributes,
    nodeFeatures: attributes,
  });
}
