// Reads a graph from any of the forms that we know.
import fs from 'node:fs';
import path from 'node:path';
import { isMindRecord } from '../../data/recognise';
import { asInputError, InputError } from '../../errors';
import { headOf } from '../../formats/lines';
import { encodingOf } from '../../formats/text';
import type { Graph } from '../graph';
import { isGraphFolder, readGraphFolder } from './folder';
import { readJsonGraph } from './json';
import { readNpzGraph } from './npz';
import { planetoidIn, readPlanetoid } from './planetoid';
import { readEdgeList, readTu } from './tables';

const USUAL_FEATURES = ['x', 'feature', 'features', 'feat', 'h'];

function readFolder(folder: string): Graph | Promise<Graph> {
  const planetoid = planetoidIn(folder);
  if (planetoid) return readPlanetoid(planetoid);
  if (isGraphFolder(folder)) return readGraphFolder(folder);
  const find = (pattern: RegExp): string | undefined =>
    fs
      .readdirSync(folder)
      .filter((name) => pattern.test(name))
      .map((name) => path.join(folder, name))[0];
  const [tu, edges, raw] = [find(/^[^.].*_A\.txt$/), find(/^edges\.(csv|tsv|txt)$/i), find(/^raw$/)];
  if (tu) return readTu(tu.slice(0, -'_A.txt'.length));
  if (edges) return readEdgeList(edges, find(/^nodes\.(csv|tsv|txt)$/i));
  if (raw) return readFolder(raw);
  throw new InputError(folder, 'is a folder that holds no Planetoid or TU data set, no edges.npy and no edges.csv');
}

async function read(file: string): Promise<Graph> {
  if (fs.statSync(file).isDirectory()) return readFolder(file);
  const head = await headOf(file);
  if (head.toString('latin1', 0, 4) === 'PK\x03\x04') return readNpzGraph(file);
  if (isMindRecord(head)) return (await import('./mindrecord')).readGraphRecord(file);
  const text = new TextDecoder(encodingOf(head)).decode(head);
  if (/\.json$/i.test(file) || /^\s*[{[]/.test(text)) return readJsonGraph(file);
  if (text.includes('\0')) throw new InputError(file, 'is not a graph in JSON, npz, MindRecord or an edge list');
  return readEdgeList(file);
}

export interface ReadGraphOptions {
  /** The node feature to use as `x`. Default, if the file has no `x`: the only one, or one with a usual name. */
  features?: string;
}

/** docs/graphs.md lists the forms. */
export async function readGraph(file: string, { features }: ReadGraphOptions = {}): Promise<Graph> {
  try {
    const graph = await read(file);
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
