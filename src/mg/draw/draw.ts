// Writes a graph and its labels as one interactive HTML file.
import { checkCount, InputError } from '../../errors';
import { refuseExisting, writeWhole } from '../../files';
import type { Adjacency } from '../../graph/adjacency';
import type { Matrix } from '../../graph/matrix';
import { escapeHtml, htmlPage, vendored } from '../../html';
import { viewer, type Picture } from './viewer';

const MAX_NODES = 20_000;
const MAX_EDGES = 100_000;
const MAX_COLUMNS = 16;

export interface DrawOptions {
  file: string;
  overwrite?: boolean;
  title?: string;
  /** What to call each node. Default: its number. */
  nodeName?: (node: number) => string | number;
  /** Default: 2. */
  decimals?: number;
}

export interface Drawing {
  a: Adjacency;
  labels: Matrix[];
  /** Shown after an arrow. */
  results?: Matrix[];
  e?: Matrix;
  ids?: number[];
  /** Each node's row in the layout. */
  hierarchy?: ArrayLike<number>;
}

const STYLE = `
:root { color-scheme: light dark; font: 15px system-ui, sans-serif }
body { margin: 0; overflow: hidden; color: CanvasText; background: Canvas }
header, #detail { position: fixed; z-index: 1; margin: 0; padding: 10px 14px; background: Canvas; opacity: .92 }
h1 { font-size: 18px; margin: 0 0 4px; overflow-wrap: anywhere }
#detail { bottom: 0; white-space: pre-wrap }`;

export function drawGraph({ a, labels, results = [], e, ids, hierarchy }: Drawing, options: DrawOptions): void {
  const { file, title = 'Graph', nodeName = String } = options;
  if (!options.overwrite) refuseExisting(file);
  if (a.nodeCount > MAX_NODES || a.count > MAX_EDGES)
    throw new InputError(
      file,
      `${a.nodeCount} nodes and ${a.count} edges are too many to draw (limits ${MAX_NODES} and ${MAX_EDGES})`,
    );
  const decimals = Math.min(checkCount('decimals', options.decimals ?? 2), 20);
  const rowText = (matrix: Matrix, row: number): string => {
    const shown = Array.from(matrix.row(row).subarray(0, MAX_COLUMNS), (value) =>
      matrix.dtype === 'bool' ? Boolean(value) : Number(value.toFixed(decimals)),
    );
    return `[${shown.join(', ')}${matrix.width > MAX_COLUMNS ? ', …' : ''}]`;
  };
  const tupleText = (tuple: Matrix[], node: number): string => tuple.map((matrix) => rowText(matrix, node)).join(' ');
  const shading = Array.from({ length: a.nodeCount }, (_, node) => (results[0] ?? labels[0])?.row(node)[0] ?? 0);
  const [least, most] = [Math.min(...shading.filter(Number.isFinite)), Math.max(...shading.filter(Number.isFinite))];
  const picture: Picture = {
    nodes: shading.map((value, id) => ({
      id,
      name: String(nodeName(ids?.[id] ?? id)),
      text: [tupleText(labels, id), tupleText(results, id)].filter(Boolean).join(' → '),
      level: hierarchy?.[id],
      shade: Math.min(Math.max((value - least) / (most - least) || 0, 0), 1),
    })),
    links: a.toArray().map(([source, target], edge) => ({ source, target, text: e ? rowText(e, edge) : '' })),
  };
  const body = `<header><h1>${escapeHtml(title)}</h1>${a.nodeCount} nodes, ${a.count} edges. Drag, zoom, or
<label>find node <input id="find" size="8"></label></header><p id="detail" aria-live="polite"></p><div id="graph"></div>`;
  writeWhole(
    file,
    htmlPage({
      title,
      style: STYLE,
      body,
      data: picture,
      scripts: [vendored('force-graph.min.js'), `(${String(viewer)})(ForceGraph)`],
    }),
  );
}
