// A graph as JSON: { "x": [[…], …], "edges": [[source, target], …], "e": [[…], …] }, or with "edge_index".
import { InputError } from '../../errors';
import { parsePythonJson } from '../../formats/python-json';
import { readText } from '../../formats/text';
import { endsOfPairs, endsOfRows } from '../edge-layout';
import { Graph, type GraphOptions } from '../graph';
import type { MatrixLike } from '../matrix';
import type { Reading } from './reading';

const MAX_BYTES = 256 << 20;
const SPECIAL = new Set(['NaN', 'Infinity', '-Infinity']);

/** JSON has no numbers for these three, so they are written as strings. */
function revived(rows: unknown): unknown {
  const cell = (value: unknown): unknown => (SPECIAL.has(value as string) ? Number(value) : value);
  return Array.isArray(rows)
    ? rows.map((row) => (Array.isArray(row) ? row.map(cell) : cell(row)))
    : (rows ?? undefined);
}

export function readJsonGraph(file: string, { edgeLayout }: Reading): Graph {
  const text = readText(file, MAX_BYTES);
  if (text.trim() === '') throw new InputError(file, 'is empty');
  const content = Object(parsePythonJson(text, file)) as Record<string, unknown>;
  const edgesKey = ['edges', 'edge_index', 'edgeIndex'].find((key) => key in content) ?? 'edges';
  const missing = ['x', edgesKey].find((key) => !Array.isArray(content[key]));
  if (missing)
    throw new InputError(
      file,
      `has no list "${missing}"; a graph is { "x": [[…], …], "edges": [[source, target], …] }`,
    );
  const [x, e, y] = [content.x, content.e, content.y].map(revived);
  const edges =
    edgesKey === 'edges' && edgeLayout !== 'rows'
      ? endsOfPairs(content.edges, edgesKey, '"edge_index"')
      : endsOfRows(content[edgesKey] as MatrixLike, edgesKey);
  return new Graph({ x, e, y, edges } as GraphOptions);
}
