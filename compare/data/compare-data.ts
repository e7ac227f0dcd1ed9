// Compares two data sets sample by sample, in one pass and in constant memory.
import { andMore } from '../../src/collections';
import { openSource } from '../../src/data/open';
import { TokenCheck } from '../../src/data/tokens';
import type { Row, Source } from '../../src/data/values';
import { unravel } from '../../src/tensor/dtype';
import type { CompareOptions, CompareSettings } from '../model/options';
import type { Check, Comparison, Finding, TensorInfo } from '../model/result';
import { leftOut, obstacle, unchecked } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { coverageOf } from '../verdict/summary';
import { causeIn, isLossy, JPEG_ERROR } from './causes';
import { cellsOf, decoded, firstGap, haveOneShape, limitFor, relativeError, type Cell } from './cells';
import { pairColumns } from './columns';
import { Order } from './order';

/** How many differing samples, and how many of their values, a cause is fitted to. */
const EVIDENCE = { samples: 24, values: 1 << 20 };

const FILE_NAME = /^(file_?name|path)$/i;

/** One path is the other with more folders in front. */
const isOneFile = (cells: Cell[]): boolean =>
  cells.some(({ text }, side) => text && cells[1 - side]!.text?.replaceAll('\\', '/').endsWith(`/${text}`));

function infoOf({ array: { dtype, shape }, values }: Cell): TensorInfo {
  const finite = Array.from(values).filter(Number.isFinite);
  const [nan, total] = [
    Array.from(values).filter(Number.isNaN).length,
    (term: (value: number) => number): number => finite.reduce((sum, value) => sum + term(value), 0),
  ];
  const [min, max] = [Math.min, Math.max].map((pick) =>
    finite.reduce((best, value) => pick(best, value), finite[0] ?? NaN),
  );
  return {
    class: '',
    dtype,
    shape,
    l2: Math.sqrt(total((value) => value ** 2)),
    min: min!,
    max: max!,
    mean: total((value) => value) / finite.length,
    nan,
    inf: values.length - finite.length - nan,
    source: '',
  };
}

/** Watches one pair of columns. */
class Column {
  check: Check;
  readonly evidence: [Cell, Cell][] = [];
  readonly forms = new Set<string>();

  constructor(
    readonly a: string,
    readonly b: string,
    readonly limit: number,
    private readonly fixed: boolean,
  ) {
    this.check = {
      step: 1,
      rank: 0,
      stage: 'data',
      a,
      b,
      kind: 'batch',
      slot: '',
      error: 0,
      limit,
      inputError: null,
      status: 'ok',
    };
  }

  /** Returns the cells as they are stored, and whether they differ. */
  see(rowA: Row, rowB: Row, sample: number): { cells: [Cell, Cell]; differs: boolean } {
    const given = [
      rowA[this.a]!,
      rowB[this.b]!,
      [`${this.a} of sample ${sample} in A`, `${this.b} of sample ${sample} in B`] as [string, string],
    ] as const;
    const cells = cellsOf(...given);
    const gapIn = ([x, y]: [Cell, Cell]): number =>
      haveOneShape(x, y) ? firstGap(x, y, this.limit, this.fixed) : Infinity;
    if (cells[0].stored !== cells[1].stored)
      this.forms.add(cells.flatMap(({ stored }, side) => (stored ? `${stored} in ${'AB'[side]}` : [])).join(' and '));
    if (gapIn(cells) < 0 || (FILE_NAME.test(this.a) && isOneFile(cells))) return { cells, differs: false };
    const wanted =
      this.evidence.length < EVIDENCE.samples && this.evidence.length * cells[0].values.length <= EVIDENCE.values;
    if (!wanted) return { cells, differs: true };
    const [x, y] = decoded(...given) ?? cells;
    const at = gapIn([x, y]);
    const error = at === Infinity ? null : relativeError(x, y);
    const isDoubtful = error !== null && isLossy(cells) && error < JPEG_ERROR;
    if (at >= 0 && (this.check.status === 'ok' || (this.check.status === 'doubtful' && !isDoubtful))) {
      const shown = (cell: Cell): string =>
        cell.text !== undefined
          ? JSON.stringify(cell.text.slice(0, 60))
          : String(cell.array.dtype === 'float32' ? Number(cell.values[at]!.toPrecision(7)) : cell.array.data[at]);
      const element =
        x.text !== undefined || y.text !== undefined
          ? []
          : at === Infinity
            ? undefined
            : x.values.length > 1
              ? unravel(at, x.array.shape)
              : [];
      const found = element
        ? { element, settings: [shown(x), shown(y)] as [string, string] }
        : { mismatch: 'shape' as const };
      this.check = {
        ...this.check,
        sample,
        error: element ? (error ?? 1) : null,
        status: isDoubtful ? 'doubtful' : 'diverged',
        tensorA: infoOf(x),
        tensorB: infoOf(y),
        ...found,
      };
    }
    if (at >= 0 && !isDoubtful) this.evidence.push([x, y]);
    return { cells, differs: at >= 0 && !isDoubtful };
  }
}

export function compareData(
  pathA: string,
  pathB: string,
  settings: CompareSettings & Pick<CompareOptions, 'vocabSize' | 'split' | 'labelMap'>,
): Comparison {
  const [a, b] = [pathA, pathB].map((given) => openSource(given, settings)) as [Source, Source];
  const { pairs, onlyA, onlyB, doubt } = pairColumns(a.schema, b.schema, settings.map);
  const columns = pairs.map(
    ([x, y]) =>
      new Column(x, y, settings.rtol ?? limitFor(a.schema[x]!.type, b.schema[y]!.type), settings.rtol !== undefined),
  );
  const [order, common] = [new Order(), Math.min(a.size, b.size)];
  const tokens =
    settings.vocabSize === undefined ? [] : [new TokenCheck(settings.vocabSize), new TokenCheck(settings.vocabSize)];
  const iterators = [a, b].map(({ rows }) => rows()[Symbol.iterator]());
  let differing = 0;
  try {
    for (let sample = 0; sample < (tokens.length > 0 ? Math.max(a.size, b.size) : common); sample++) {
      const rows = iterators.map((iterator) => iterator.next().value as Row | undefined);
      rows.forEach((row, side) => row && tokens[side]?.see(row, sample));
      if (sample >= common) continue;
      const seen = columns.map((column) => column.see(rows[0]!, rows[1]!, sample));
      if (seen.some(({ differs }) => differs) && ++differing)
        order.see(
          sample,
          seen.map(({ cells }) => cells),
        );
      settings.onProgress?.(sample, common);
    }
  } finally {
    for (const iterator of iterators) iterator.return?.();
  }

  const faulty = columns
    .filter(({ check }) => check.status === 'diverged')
    .sort((x, y) => x.check.sample! - y.check.sample!);
  const checks = columns.map(({ check }) => check);
  // Batches are mostly saved for the first steps only.
  const isExcerpt = (a.size < b.size ? a : b).format === 'batches' && a.format !== b.format;
  const sizes = `A has ${a.size} samples and B has ${b.size}`;
  const shorter: Check | undefined =
    a.size === b.size || isExcerpt || !checks[0] || common === 0
      ? undefined
      : {
          ...checks[0],
          sample: common,
          element: [],
          error: null,
          status: 'diverged',
          settings: a.size > b.size ? ['there', 'missing'] : ['missing', 'there'],
        };
  const first = faulty[0]?.check ?? shorter ?? null;
  const reordered = order.cause;
  const causes = reordered
    ? [reordered]
    : faulty.flatMap((column) => causeIn(column.evidence, column.a, column.limit) ?? []);
  if (first && first === shorter)
    causes.push({
      id: 'sample-count',
      message: `the first ${common} samples agree, but ${sizes}`,
      fix: 'look for a dropped remainder, a filter, or a missing file',
    });
  const lossy = checks.find(({ status }) => status === 'doubtful');
  const lone = [...onlyA, ...onlyB];
  const gaps = [
    common === 0 && obstacle('column', sizes),
    doubt !== null &&
      unchecked('column', lone, doubt, {
        why: 'pair the columns with --map FILE, a line "name in A: name in B" for each',
        commands: [],
      }),
    lossy &&
      unchecked('column', [lossy.a], `${lossy.a} agrees only as far as JPEG's loss and its decoders let that be told`),
    // One side often keeps an index or a file name that the other drops.
    doubt === null && lone.length > 0 && leftOut('column', lone, `only one side has ${andMore(lone)}`),
  ].flatMap((gap) => gap || []);
  const findings: Finding[] = [
    ...tokens.flatMap(({ messages }, side) =>
      messages.map((message) => ({ id: 'token-range', message: `in ${'AB'[side]}, ${message}` })),
    ),
    ...(differing > 0 ? [{ id: 'differing', message: `${differing} of ${common} samples differ` }] : []),
    ...(a.size === b.size || first === shorter
      ? []
      : [{ id: 'sample-count', message: `${sizes}; the first ${common} are compared` }]),
    ...columns.flatMap(({ a: name, forms }) =>
      [...forms].slice(0, 1).map((form) => ({ id: 'layout', message: `${name} is stored as ${form}` })),
    ),
    ...[a, b].flatMap(({ warnings = [] }) => warnings.map((message) => ({ id: 'data-file', message }))),
  ];
  return conclude({
    account: { checked: { column: pairs.length }, harmless: [], unchecked: gaps },
    first,
    causes,
    findings,
    coverage: coverageOf(pairs.length, onlyA, onlyB),
    samples: { a: a.size, b: b.size, compared: common, differing },
    context: [],
    a: { path: pathA, kind: 'data', format: a.format },
    b: { path: pathB, kind: 'data', format: b.format },
    checks: first && first === shorter ? [...checks, first] : checks,
  });
}
