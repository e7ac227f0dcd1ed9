// The protein graphs of Zitnik and Leskovec (2017), in the files of ppi.zip that tf_geometric, DGL and PyTorch Geometric use.
// Each split has its edges in NetworkX's node-link JSON, and npy files with each node's features, labels and graph.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../errors';
import { openNpy } from '../../formats/npy';
import { parsePythonJson } from '../../formats/python-json';
import { readText } from '../../formats/text';
import { Adjacency } from '../adjacency';
import { batch, unbatch } from '../batch';
import { bothDirections } from '../edit';
import { Graph, withRows } from '../graph';
import { range } from '../links';
import { Matrix } from '../matrix';
import { matrixOf } from './arrays';

/** Several times the largest of the real files. */
const MAX_JSON_BYTES = 256 << 20;
/** The names that Planetoid's masks have here. */
const MASKS = { train: 'trainMask', valid: 'valMask', test: 'testMask' };

type Split = keyof typeof MASKS;
const SPLITS = Object.keys(MASKS) as Split[];

export const isPpi = (folder: string): boolean => fs.existsSync(path.join(folder, 'train_graph_id.npy'));

function linksIn(file: string, nodeCount: number): Adjacency {
  // NetworkX calls the list "edges" from version 3.6 on.
  const { links, edges = links } = Object(parsePythonJson(readText(file, MAX_JSON_BYTES), file)) as Record<
    string,
    unknown
  >;
  if (!Array.isArray(edges)) throw new InputError(file, 'has no list "links"');
  const end = (key: string): number[] => edges.map((link) => (Object(link) as Record<string, number>)[key]!);
  return Adjacency.from({ sources: end('source'), targets: end('target') }, nodeCount, file);
}

async function readSplit(folder: string, split: Split): Promise<Graph[]> {
  const fileOf = (part: string): string => path.join(folder, `${split}_${part}`);
  const load = async (part: string): Promise<Matrix> => matrixOf(await openNpy(fileOf(part)), fileOf(part));
  const ids = (await load('graph_id.npy')).data;
  const perNode = async (part: string): Promise<Matrix> => withRows(await load(part), ids.length, 'node', fileOf(part));
  const [x, y] = [await perNode('feats.npy'), await perNode('labels.npy')];
  const numbers = new Map([...new Set(ids)].sort((one, other) => one - other).map((id, number) => [id, number]));
  const i = Int32Array.from(ids, (id) => numbers.get(id)!);
  const all = linksIn(fileOf('graph.json'), ids.length);
  // The other readers, too, leave out a link between two graphs.
  const a = all.select(range(all.count).filter((edge) => i[all.sources[edge]!] === i[all.targets[edge]!]));
  const whole = new Graph({ a, i, x: new Matrix(Float32Array.from(x.data), x.rows, x.width), y });
  return unbatch(bothDirections(whole));
}

/** The graphs of each split, as tf_geometric gives them: each link once in each direction, and loops kept. */
export async function readPpi(folder: string): Promise<Record<Split, Graph[]>> {
  return {
    train: await readSplit(folder, 'train'),
    valid: await readSplit(folder, 'valid'),
    test: await readSplit(folder, 'test'),
  };
}

/** All graphs as one batch, with a mask for each split among its node features. */
export async function readPpiBatch(folder: string): Promise<Graph> {
  const splits = await readPpi(folder);
  const masked = (graph: Graph, own: Split): Graph => {
    const masks = SPLITS.map((split) => [MASKS[split], Array<boolean>(graph.nodeCount).fill(split === own)] as const);
    return graph.with({ nodeFeatures: Object.fromEntries(masks) });
  };
  return batch(SPLITS.flatMap((split) => splits[split].map((graph) => masked(graph, split))));
}
