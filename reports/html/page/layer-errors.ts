// The main picture: the error of each layer in the order they ran, against its limit.
import uPlot from 'uplot';
import type { PageCheck, PageData } from '../data';
import { axis, chart, mark, WHOLE_NUMBERS } from './charts';
import { colour, errorText, h, section, small } from './dom';
import { heatMap } from './heat-map';

const WALKS: [title: string, holds: (check: PageCheck) => boolean, always: boolean][] = [
  ['Data and weights', ({ stage }) => stage === 'data' || stage === 'weights', false],
  [
    'Forward',
    ({ stage, kind, status }) =>
      (stage === 'forward' || stage === 'loss') && (kind !== 'input' || status === 'diverged'),
    true,
  ],
  [
    'Backward',
    ({ stage, kind, status }) => stage === 'backward' && (kind !== 'grad_output' || status === 'diverged'),
    true,
  ],
  ['Optimizer', ({ stage }) => stage === 'optimizer', false],
];

function errorChart(
  title: string,
  checks: PageCheck[],
  first: PageCheck | undefined,
  height: number,
  { kinds }: PageData,
  select: (check: PageCheck) => void,
): HTMLElement {
  // A gradient that is mathematically zero is noise on both sides, and its error would only draw the eye.
  const isNoise = ({ error, limit, status }: PageCheck): boolean =>
    limit > 1 && status !== 'diverged' && (error ?? 0) > 0.1;
  const sizes = checks
    .flatMap((check) => (isNoise(check) ? [] : [check.error ?? 0, check.limit]))
    .filter((size) => size > 1e-20);
  const low = 10 ** Math.floor(Math.log10(sizes.reduce((x, y) => Math.min(x, y), 1e-6)) - 0.3);
  const high =
    10 **
    Math.ceil(
      Math.log10(
        Math.min(
          sizes.reduce((x, y) => Math.max(x, y), 1e-6),
          1e4,
        ),
      ) + 0.3,
    );
  const placed = (value: number | null): number => Math.min(Math.max(value ?? high, low), high);
  const beyond = (check: PageCheck): boolean => (check.error ?? Infinity) > check.limit;
  const at = checks.indexOf(first!);
  const data: uPlot.AlignedData = [
    checks.map((_, index) => index + 1),
    checks.map((check) => (isNoise(check) ? null : placed(check.limit))),
    checks.map((check) => (isNoise(check) ? null : placed(check.error))),
    checks.map((check) => (beyond(check) ? placed(check.error) : null)),
  ];
  const few = checks.length <= 300;
  const options = (): Omit<uPlot.Options, 'width'> => ({
    height,
    scales: { x: { time: false }, y: { distr: 3, range: [low, high] } },
    axes: [
      axis({ incrs: WHOLE_NUMBERS, size: 24 }),
      axis({
        size: 46,
        splits: () => Array.from({ length: Math.round(Math.log10(high / low)) + 1 }, (_, power) => low * 10 ** power),
        filter: (_, splits) =>
          splits.map((split, index) => (index % Math.ceil((16 * splits.length) / (height - 44)) ? null : split)),
        values: (_, splits) => splits.map((split) => split?.toExponential(0).replace('e+', 'e')),
      }),
    ],
    series: [
      {},
      {
        fill: colour('band'),
        fillTo: low,
        spanGaps: true,
        stroke: colour('band-edge'),
        paths: uPlot.paths.stepped!({ align: 1 }),
        points: { show: false },
      },
      { stroke: colour('a'), spanGaps: true, width: 1.5, points: { show: few, size: 4, fill: colour('a') } },
      {
        paths: () => null,
        points: { show: true, size: few ? 8 : 3, width: few ? 2 : 1, stroke: colour('bad'), fill: colour('card') },
      },
    ],
    hooks: { draw: [(plot) => at >= 0 && mark(plot, at + 1, `▼ begins here: ${first!.a}`)] },
  });
  const describe = (index?: number): string => {
    const check = checks[index ?? at];
    return check
      ? `${check.a}, ${kinds[check.kind]}: error ${errorText(check)}, limit ${small(check.limit)}, ${check.status}`
      : `${checks.length} tensors, ${checks.filter(beyond).length} beyond their limits`;
  };
  return h(
    'div',
    {},
    h('h3', {}, title),
    chart(`${title}: error by layer`, data, options, describe, (index) => select(checks[index]!)),
  );
}

export function layerErrors(data: PageData, select: (check: PageCheck) => void): HTMLElement | undefined {
  const checks = data.checks.filter(({ kind }) => kind !== 'metric');
  if (checks.length === 0) return undefined;
  const first = checks.includes(data.checks[data.first]!) ? data.checks[data.first] : undefined;
  const [charts, heat] = [h('div'), h('div')];
  const chooser = (key: 'step' | 'rank'): HTMLSelectElement => {
    const values = [...new Set(checks.map((check) => check[key]))].sort((x, y) => x - y);
    const list = h(
      'select',
      { id: key, onchange: () => draw() },
      ...values.map((value) => h('option', {}, String(value))),
    );
    return Object.assign(list, { value: String((first ?? checks[0]!)[key]) });
  };
  const [step, rank] = [chooser('step'), chooser('rank')];
  function draw(): void {
    const own = checks.filter((check) => check.rank === Number(rank.value));
    const now = own.filter((check) => check.step === Number(step.value));
    const filled = WALKS.filter(([, holds]) => now.some(holds));
    const wanted = filled.filter(([, holds, always]) => always || (first && holds(first)));
    const walks = (wanted.length > 0 ? wanted : filled).toSorted(([, x], [, y]) =>
      first ? Number(y(first)) - Number(x(first)) : 0,
    );
    charts.replaceChildren(
      ...walks.map(([title, holds], index) =>
        errorChart(title, now.filter(holds), first, index ? 150 : 220, data, select),
      ),
    );
    const pick = (check: PageCheck): void => {
      step.value = String(check.step);
      draw();
      select(check);
    };
    heat.replaceChildren(
      ...(walks[0] ? [h('h3', {}, `${walks[0][0]}, by step`), heatMap(own.filter(walks[0][1]), pick)] : []),
    );
  }
  draw();
  const key = h(
    'span',
    { className: 'key' },
    h('i', { className: 'line' }),
    'relative error',
    h('i', { className: 'band' }),
    'within rounding',
    h('i', { className: 'ring' }),
    'beyond it. Click a point for details; drag to zoom.',
  );
  const controls = h(
    'p',
    { className: 'controls' },
    step.length > 1 && h('label', {}, 'Step ', step),
    rank.length > 1 && h('label', {}, 'Rank ', rank),
    key,
  );
  const omitted =
    data.omitted > 0 && h('p', {}, `${data.omitted} checks far from the divergence are left out; --csv has them all.`);
  return section(
    'Error by layer, in the order they ran',
    controls,
    h('div', { className: 'main' }, charts, heat),
    omitted,
  );
}
