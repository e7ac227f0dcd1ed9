// An array of edges has a pair in each row (PGL, NetworkX), or a row of sources and a row of targets (PyTorch Geometric,
// tf_geometric, MindSpore). With two edges, its shape does not show which.
import { InputError } from '../errors';
import { Matrix, type MatrixLike } from './matrix';

export type EdgeLayout = 'pairs' | 'rows';

export type Ends = Record<'sources' | 'targets', ArrayLike<number>>;

/** The ends in [source, target] pairs, or in `{ sources, targets }`. The node numbers are not checked yet. */
export function endsOfPairs(edges: unknown, label: string, rowsKey?: string): Ends {
  if (Array.isArray(edges)) {
    const pairs = edges as (ArrayLike<number> | null)[];
    const odd = pairs.findIndex((edge) => edge?.length !== 2 || typeof edge === 'string');
    if (odd < 0) return { sources: pairs.map((edge) => edge![0]!), targets: pairs.map((edge) => edge![1]!) };
    const mayBeRows = rowsKey && pairs.length === 2 && odd === 0 && typeof pairs[0] === 'object';
    const advice = mayBeRows ? `; give a row of sources and a row of targets as ${rowsKey}` : '';
    throw new InputError(label, `edge ${odd} is not a pair [source, target]${advice}`);
  }
  const { sources, targets } = Object(edges) as Partial<Ends>;
  if (sources?.length === undefined || targets?.length === undefined)
    throw new InputError(label, 'must be [source, target] pairs, or { sources, targets }');
  if (sources.length !== targets.length)
    throw new InputError(label, `has ${sources.length} sources but ${targets.length} targets`);
  return { sources, targets };
}

/** The ends in a row of sources and a row of targets. */
export function endsOfRows(given: MatrixLike, label: string): Ends {
  const matrix = Matrix.from(given, label);
  if (matrix.rows !== 2) throw new InputError(label, `has ${matrix.rows} rows, not 2`);
  return { sources: matrix.row(0), targets: matrix.row(1) };
}

/** For edges that were read as pairs: both readings in words, if the same array read as rows would be other edges. */
export function twoReadings({ sources, targets }: Ends): string | undefined {
  if (sources.length !== 2 || targets[0] === sources[1]) return undefined;
  const asPairs = `${sources[0]} → ${targets[0]} and ${sources[1]} → ${targets[1]}`;
  const asRows = `${sources[0]} → ${sources[1]} and ${targets[0]} → ${targets[1]}`;
  return `is 2 × 2, and was read as the pairs ${asPairs}, not as a row of sources and a row of targets (${asRows})`;
}

let hasWarned = false;

/** Only once in a process, as a data set may have thousands of graphs with two edges. */
export function warnOfTwoReadings(ends: Ends, label: string): void {
  const readings = !hasWarned && twoReadings(ends);
  if (!readings) return;
  hasWarned = true;
  process.emitWarning(`${label} ${readings}. To choose, give { sources, targets }, or give a Graph rows as edgeIndex.`);
}
