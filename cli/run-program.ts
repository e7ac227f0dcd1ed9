// Turns the flags of mg-run into library calls, and prints what they give.
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { labelCsv, labelTable, rowsOf } from '../reports/labels';
import { asInputError, InputError } from '../src/errors';
import { refuseExisting, refuseSame } from '../src/files';
import { readText } from '../src/formats/text';
import { readGraph, type Graph, type ReadGraphOptions } from '../src/graph/index';
import type { BackendName, MGModel, ProgramOptions, Tables } from '../src/mg/index';
import { MAX_PROGRAM_LENGTH } from '../src/mg/language/limits';
import { normalForm } from '../src/mg/language/normalize';
import { expand } from '../src/mg/language/expand';
import { parse } from '../src/mg/language/parse';
import { print } from '../src/mg/language/print';
import { printable } from '../src/printable';
import { suggestion } from '../src/suggest';
import { tell } from './main';

export interface Flags extends Omit<ProgramOptions, 'functions'>, Pick<ReadGraphOptions, 'features' | 'edgeLayout'> {
  graph?: string;
  functions?: string;
  json?: boolean;
  csv?: boolean;
  weights?: string;
  seed?: number;
  backend?: BackendName;
  normalize?: boolean;
  explain?: string;
  draw?: string;
  layer?: string;
  overwrite?: boolean;
}

type Library = typeof import('../src/mg/index');

const onWarning = (message: string): void => tell('mg-run', message);

// TypeScript would turn a plain import() into require(), which cannot load an ES module.
// eslint-disable-next-line @typescript-eslint/no-implied-eval
const importModule = new Function('url', 'return import(url)') as (url: string) => Promise<{ default?: unknown }>;

/** The module exports the tables, or a function that is given the library and returns them. */
async function loadFunctions(file: string, library: Library): Promise<Partial<Tables>> {
  try {
    fs.accessSync(file);
    const module = await importModule(pathToFileURL(path.resolve(file)).href);
    const given: unknown =
      typeof module.default === 'function'
        ? await (module.default as (mg: Library) => unknown)(library)
        : module.default;
    const { psi, phi, sigma } = { ...module, ...(given as object) } as Partial<Tables>;
    if (psi ?? phi ?? sigma) return { psi, phi, sigma };
    throw new InputError(file, 'exports none of psi, phi and sigma');
  } catch (error) {
    throw asInputError(file, error);
  }
}

/** A name comes before a position, as the output shows names. */
function nodeCalled(given: string, { nodeNames }: Graph): number {
  const named = nodeNames?.indexOf(given) ?? -1;
  if (named >= 0) return named;
  const position = given.trim() === '' ? NaN : Number(given);
  if (Number.isNaN(position)) {
    const hint = nodeNames ? suggestion(given, nodeNames) : '; its nodes have numbers, not names';
    throw new InputError('--explain', `the graph has no node "${given}"${hint}`);
  }
  const found = nodeNames?.[position];
  if (found !== undefined)
    tell('mg-run', `no node is called "${given}"; the one at that position, from 0, is "${found}"`);
  return position;
}

async function show(mg: Library, model: MGModel, graph: Graph, flags: Flags): Promise<string> {
  const { json, csv, draw, overwrite, layer, explain } = flags;
  const { nodeNames } = graph;
  const nodeName = (node: number): string | number => nodeNames?.[node] ?? node;
  const table: typeof labelCsv = (labels, leading) =>
    csv ? labelCsv(labels, leading) : labelTable(labels, leading, process.stdout.isTTY);
  if (explain !== undefined) {
    const node = nodeCalled(explain, graph);
    const title = `What node ${nodeName(node)} depends on`;
    const { attributes, a } = new mg.MGExplainer(model).explain(node, graph, {
      file: draw,
      overwrite,
      nodeName,
      title,
    });
    const { nodes, hierarchy, outputs } = attributes;
    const edges = a.toArray().map((ends) => ends.map((end) => nodes[end]));
    const names = nodeNames && nodes.map(nodeName);
    return json
      ? `${JSON.stringify({ nodes, names, hierarchy, edges, labels: outputs.map(rowsOf) })}\n`
      : table(outputs, { node: names ?? nodes, distance: hierarchy });
  }
  const result = (await import('../src/mg/run-program')).resultOf(model, graph, { type: flags.type, onWarning });
  if (draw !== undefined) {
    const picture = { file: draw, overwrite, nodeName };
    if (layer !== undefined) mg.printLayer(model, graph, layer, picture);
    else mg.printLabels(result, { a: graph.a, e: graph.e }, { ...picture, title: model.layers[0]?.name });
  }
  return json
    ? `${JSON.stringify(result.map(rowsOf))}\n`
    : table(result, { node: Array.from(graph.nodes(), nodeName) });
}

async function output(text: string, source: string | undefined, flags: Flags): Promise<string> {
  const tree = parse(text, source);
  const shown = (normal: string): string => `${flags.json ? JSON.stringify(normal) : printable(normal)}\n`;
  if (flags.normalize && flags.graph === undefined) return shown(print(normalForm(expand(tree))));
  if (flags.graph === undefined) throw new InputError('--graph', 'is needed to run a program');
  if (flags.layer !== undefined && flags.draw === undefined) throw new InputError('--layer', 'needs --draw');
  if (flags.draw !== undefined && !flags.overwrite) refuseExisting(flags.draw);
  if (flags.draw !== undefined) refuseSame(flags.draw, [source, flags.graph, flags.functions, flags.weights]);
  let graph = await readGraph(flags.graph, {
    features: flags.features,
    edgeLayout: flags.edgeLayout,
    onNote: (note) => tell('mg-run', note),
  });
  if (!graph.x) {
    const named = Object.keys(graph.nodeFeatures).join(', ');
    if (named) throw new InputError(flags.graph, `has the node features ${named}; choose one with --features`);
    tell('mg-run', 'the graph has no node labels, so each node gets the label 1');
    graph = graph.with({ x: new Float32Array(graph.nodeCount).fill(1) });
  }
  const mg = await import('../src/mg/index');
  if (flags.backend) mg.useBackend(flags.backend);
  mg.seedAll(flags.seed ?? 0);
  const functions = flags.functions === undefined ? undefined : await loadFunctions(flags.functions, mg);
  const model = (await import('../src/mg/run-program')).compileFor(text, graph, {
    ...flags,
    functions,
    source,
    verbose: false,
    onWarning,
  });
  if (flags.normalize) return shown(print(model.expression));
  if (flags.weights !== undefined) await model.loadWeights(flags.weights);
  else if (model.weights.size > 0)
    tell('mg-run', `the weights are random, from seed ${flags.seed ?? 0}; --weights loads trained ones`);
  if (flags.verbose) process.stderr.write(`${model.summary()}\nbackend: ${mg.currentBackend()}\n`);
  const result = await show(mg, model, graph, flags).catch((error: unknown) => {
    throw error instanceof InputError && ['x', 'e'].includes(error.subject)
      ? new InputError(flags.graph!, error.message)
      : error;
  });
  if (flags.verbose)
    for (const [name, rounds] of model.iterations) tell('mg-run', `${name} settled in round ${rounds}`);
  return result;
}

export async function run(program: string, flags: Flags): Promise<void> {
  // A dot is no part of a name, so no program ends like this outside a comment.
  const isFile = /\.mg$/i.test(program) && (!program.includes('#') || fs.existsSync(program));
  process.stdout.write(
    await output(isFile ? readText(program, 4 * MAX_PROGRAM_LENGTH) : program, isFile ? program : undefined, flags),
  );
  process.exitCode = 0;
}
