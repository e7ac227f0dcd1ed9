// A graph as a folder of npy files. It is the layout of PGL's `dump`, with graph.json and a few files more.
import fs from 'node:fs';
import path from 'node:path';
import * as v from 'valibot';
import { InputError } from '../../errors';
import { resolveInside } from '../../files';
import { openNpy, writeNpy } from '../../formats/npy';
import { readPickle, textsIn } from '../../formats/pickled-arrays';
import { parsePythonJson } from '../../formats/python-json';
import { parseAs } from '../../formats/schema';
import { readText } from '../../formats/text';
import { writeFolder } from '../../output';
import { tensorFrom } from '../../tensor/source';
import { nodeIds } from '../adjacency';
import { Categories } from '../categories';
import { Graph, mapFeatures } from '../graph';
import { HeteroGraph } from '../hetero';
import { Matrix } from '../matrix';
import { endsIn, matrixOf, sourceOf } from './arrays';

const [MANIFEST, FORMAT, VERSION] = ['graph.json', 'mg-align-graph', 1];
/** About the longest string that Node can hold, as the nodes' names are in it. */
const MAX_MANIFEST_BYTES = 500 << 20;
const FEATURES = { nodeFeatures: 'node_feat', edgeFeatures: 'edge_feat', graphFeatures: 'graph_feat' } as const;
const PLAIN = {
  x: 'x',
  e: 'e',
  y: 'y',
  i: 'node_graph',
  graphMask: 'graph_mask',
  nodeTypes: 'node_type',
  edgeTypes: 'edge_type',
} as const;
const KEYS = Object.keys(FEATURES) as (keyof typeof FEATURES)[];

const names = v.optional(v.array(v.string()));
const files = v.array(v.tuple([v.string(), v.string()]));
const schema = v.object({
  format: v.literal(FORMAT),
  version: v.number(),
  nodeNames: names,
  nodeTypes: names,
  edgeTypes: names,
  nodeFeatures: files,
  edgeFeatures: files,
  graphFeatures: files,
});

export const isGraphFolder = (folder: string): boolean =>
  ['edges.npy', 'edge_types.pkl'].some((name) => fs.existsSync(path.join(folder, name)));

function holdsOnlyGraph(folder: string): boolean {
  const own = [
    MANIFEST,
    ...Object.values(FEATURES),
    ...['edges', 'num_nodes', 'num_graph', ...Object.values(PLAIN)].map((name) => `${name}.npy`),
  ];
  return fs.existsSync(path.join(folder, MANIFEST)) && fs.readdirSync(folder).every((name) => own.includes(name));
}

/** Of the `attributes`, only the nodes' names are saved. Overwriting replaces only a folder that holds a saved graph and nothing else. */
export async function saveGraph(
  graph: Graph,
  folder: string,
  { overwrite = false }: { overwrite?: boolean } = {},
): Promise<void> {
  await writeFolder(folder, { overwrite, isOurs: holdsOnlyGraph }, async (into) => {
    const save = (name: string, matrix: Matrix): Promise<void> =>
      writeNpy(path.join(into, `${name}.npy`), sourceOf(matrix));
    const { a, nodeCount, graphCount } = graph;
    await save(
      'edges',
      new Matrix(
        new Int32Array(2 * a.count).map((_, at) => (at % 2 ? a.targets : a.sources)[at >> 1]!),
        a.count,
        2,
      ),
    );
    for (const [name, count] of Object.entries({ num_nodes: nodeCount, num_graph: graphCount }))
      await writeNpy(path.join(into, `${name}.npy`), tensorFrom(Int32Array.of(count), 'int32', []));
    for (const [key, name] of Object.entries(PLAIN)) {
      const part = graph[key as keyof typeof PLAIN];
      if (part) await save(name, Matrix.from(part instanceof Categories ? part.ids : part));
    }
    const manifest: Record<string, unknown> = {
      format: FORMAT,
      version: VERSION,
      nodeNames: graph.nodeNames,
      nodeTypes: graph.nodeTypes?.names,
      edgeTypes: graph.edgeTypes?.names,
    };
    for (const key of KEYS) {
      const own = Object.keys(graph[key]).map(
        (name, index) =>
          [
            name,
            /^[a-z][a-z\d_]{0,63}$/.test(name) ? name : `${index}-${name.replace(/\W+/g, '_').slice(0, 40)}`,
          ] as const,
      );
      for (const [name, file] of own) await save(`${FEATURES[key]}/${file}`, graph[key][name]!);
      manifest[key] = own;
    }
    fs.writeFileSync(path.join(into, MANIFEST), JSON.stringify(manifest));
  });
}

function manifestOf(folder: string): v.InferOutput<typeof schema> | undefined {
  const file = path.join(folder, MANIFEST);
  if (!fs.existsSync(file)) return undefined;
  const content = parsePythonJson(readText(file, MAX_MANIFEST_BYTES), file);
  const { version } = Object(content) as { version?: number };
  if (version! > VERSION)
    throw new InputError(file, `is graph format ${version}; this mg-align reads up to ${VERSION}, so upgrade it`);
  return parseAs(schema, content, file);
}

/** Each relation is a dump of its own. */
async function readRelations(folder: string): Promise<Graph> {
  const listed = readPickle(path.join(folder, 'edge_types.pkl'));
  const relations: [string, Graph][] = [];
  for (const name of Array.isArray(listed) ? listed : [])
    if (typeof name === 'string') relations.push([name, await readGraphFolder(resolveInside(folder, name))]);
  if (relations.length === 0) throw new InputError(folder, 'lists no edge types in edge_types.pkl');
  const [parts, { nodeCount, nodeFeatures }] = [Object.fromEntries(relations), relations[0]![1]];
  const types = textsIn(path.join(folder, 'node_types.npy'));
  const nodeTypes =
    types.length === 2 * nodeCount
      ? Array.from({ length: nodeCount }, (_, row) => [Number(types[2 * row]), types[2 * row + 1]!] as const)
      : types;
  return new HeteroGraph({
    nodeCount,
    nodeFeatures,
    nodeTypes,
    edges: mapFeatures(parts, ({ a }) => a),
    edgeFeatures: mapFeatures(parts, (part) => part.edgeFeatures),
  }).merged;
}

export async function readGraphFolder(folder: string): Promise<Graph> {
  if (!fs.existsSync(path.join(folder, 'edges.npy'))) return readRelations(folder);
  const manifest = manifestOf(folder);
  const load = async (name: string): Promise<Matrix> =>
    matrixOf(await openNpy(resolveInside(folder, `${name}.npy`)), path.join(folder, `${name}.npy`));
  const optional = (name: string): Promise<Matrix> | undefined =>
    fs.existsSync(path.join(folder, `${name}.npy`)) ? load(name) : undefined;
  const features = async (key: keyof typeof FEATURES): Promise<Record<string, Matrix>> => {
    const inside = path.join(folder, FEATURES[key]);
    const found = fs.existsSync(inside)
      ? fs.readdirSync(inside).flatMap((file) => /^([^.].*)\.npy$/.exec(file)?.[1] ?? [])
      : [];
    const entries: [string, Matrix][] = [];
    for (const [name, file] of manifest?.[key] ?? found.map((one) => [one, one] as const))
      entries.push([name, await load(`${FEATURES[key]}/${file}`)]);
    return Object.fromEntries(entries);
  };
  const types = async (key: 'nodeTypes' | 'edgeTypes'): Promise<Categories | undefined> =>
    manifest?.[key] && new Categories(manifest[key], nodeIds((await load(PLAIN[key])).data, manifest[key].length, key));
  const bare = new Graph({
    edges: endsIn(await load('edges'), 'edges'),
    nodeCount: (await optional('num_nodes'))?.data[0],
    x: await optional('x'),
    nodeFeatures: await features('nodeFeatures'),
  });
  const starts = (await optional('graph_node_index'))?.data;
  let graph = 0;
  const i = starts
    ? bare.nodes().map((node) => {
        while (node >= starts[graph + 1]!) graph++;
        return graph;
      })
    : (await optional(PLAIN.i))?.data;
  return bare.with({
    e: await optional('e'),
    y: await optional('y'),
    edgeFeatures: await features('edgeFeatures'),
    graphFeatures: await features('graphFeatures'),
    nodeTypes: await types('nodeTypes'),
    edgeTypes: await types('edgeTypes'),
    i,
    graphCount: (await optional('num_graph'))?.data[0],
    graphMask: (await optional(PLAIN.graphMask))?.data,
    attributes: manifest?.nodeNames && { names: manifest.nodeNames },
  });
}
