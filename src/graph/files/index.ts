// Reads a graph from any of the forms that we know.
import fs from 'node:fs';
import path from 'node:path';
import { isMindRecord } from '../../data/recognise';
import { asInputError, InputError } from '../../errors';
import { headOf } from '../../formats/lines';
import { encodingOf } from '../../formats/text';
import { printable } from '../../printable';
import { checkChoice } from '../../suggest';
import type { EdgeLayout } from '../edge-layout';
import type { Graph } from '../graph';
import { readEdgeList } from './edge-list';
import { isGraphFolder, readGraphFolder } from './folder';
import { readJsonGraph } from './json';
import { readNpzGraph } from './npz';
import { planetoidIn, readPlanetoid } from './planetoid';
import { isPpi, readPpiBatch } from './ppi';
import type { Reading } from './reading';
import { readTu } from './tu';

const USUAL_FEATURES = ['x', 'feature', 'features', 'feat', 'h'];

function readFolder(folder: string, reading: Reading): Graph | Promise<Graph> {
  const planetoid = planetoidIn(folder);
  if (planetoid) return readPlanetoid(planetoid);
  if (isGraphFolder(folder)) return readGraphFolder(folder);
  if (isPpi(folder)) return readPpiBatch(folder);
  const find = (pattern: RegExp): string | undefined =>
    fs
      .readdirSync(folder)
      .filter((name) => pattern.test(name))
      .map((name) => path.join(folder, name))[0];
  const [tu, edges, raw] = [find(/^[^.].*_A\.txt$/), find(/^edges\.(csv|tsv|txt)$/i), find(/^raw$/)];
  if (tu) return readTu(tu.slice(0, -'_A.txt'.length));
  if (edges) return readEdgeList(edges, find(/^nodes\.(csv|tsv|txt)$/i), reading);
  if (raw) return readFolder(raw, reading);
  throw new InputError(
    folder,
    'is a folder that holds no Planetoid, PPI or TU data set, no edges.npy and no edges.csv',
  );
}

async function read(file: string, reading: Reading): Promise<Graph> {
  if (fs.statSync(file).isDirectory()) return readFolder(file, reading);
  const head = await headOf(file);
  if (head.toString('latin1', 0, 4) === 'PK\x03\x04') return readNpzGraph(file, reading);
  if (isMindRecord(head)) return (await import('./mindrecord')).readGraphRecord(file);
  const text = new TextDecoder(encodingOf(head)).decode(head);
  if (/\.json$/i.test(file) || /^\s*[{[]/.test(text)) return readJsonGraph(file, reading);
  if (text.includes('\0'))
    throw new InputError(
      file,
      'is not a graph in JSON, npz, MindRecord or an edge list: it has NUL characters, so it is not text',
    );
  return readEdgeList(file, undefined, reading);
}

export interface ReadGraphOptions {
  /** The node feature to use as `x`. Default, if the file has no `x`: the only one, or one with a usual name. */
  features?: string;
  /** Of an edge list, or of `edges` in JSON or npz: [source, target] pairs, or a row of sources and a row of targets. */
  edgeLayout?: EdgeLayout;
  /** Is told what was assumed or left out. Default: `process.emitWarning`. */
  onNote?: (message: string) => void;
}

/** docs/graphs.md lists the forms. */
export async function readGraph(file: string, options: ReadGraphOptions = {}): Promise<Graph> {
  const { features, edgeLayout, onNote = (message) => process.emitWarning(printable(message)) } = options;
  if (edgeLayout !== undefined) checkChoice('edgeLayout', edgeLayout, ['pairs', 'rows']);
  try {
    const graph = await read(file, { edgeLayout, note: (subject, text) => onNote(`${subject}: ${text}`) });
    const names = Object.keys(graph.nodeFeatures);
    if (features !== undefined && !names.includes(features))
      throw new InputError(file, `has no node feature "${features}"; it has ${names.join(', ') || 'none with a name'}`);
    const isForeign = !graph.x && !fs.existsSync(path.join(file, 'graph.json'));
    const name =
      features ??
      (isForeign
        ? (names.find((one) => USUAL_FEATURES.includes(one)) ?? (names.length === 1 ? names[0] : undefined))
        : undefined);
    return name === undefined ? graph : graph.with({ x: graph.nodeFeatures[name] });
  } catch (error) {
    throw error instanceof InputError && !path.resolve(error.subject).startsWith(path.resolve(file))
      ? new InputError(file, error.message)
      : asInputError(file, error);
  }
}
