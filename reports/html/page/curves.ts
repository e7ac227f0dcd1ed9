// Loss, global norm and learning rate: both runs overlaid, and below that their difference around zero.
import type uPlot from 'uplot';
import type { PageData } from '../data';
import { axis, chart, mark, WHOLE_NUMBERS } from './charts';
import { colour, h, number, section, small } from './dom';

const tick = (value: number): string =>
  value !== 0 && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e5)
    ? small(value)
    : String(Number(value.toPrecision(5)));

/** A curve that hardly moves is drawn as flat. */
const roomy: uPlot.Range.Function = (_, low, high) => {
  const margin = Math.max(0.08 * (high - low), 1e-3 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
};

function curveCharts({ name, onset, steps, a, b, baseline }: PageData['curves'][number]): HTMLElement {
  const less = (values: (number | null)[]): (number | null)[] =>
    values.map((value, at) => (value === null || a[at] === null ? null : value - a[at]!));
  const gaps = less(b);
  let most = 0;
  const band = baseline ? less(baseline).map((gap) => (most = Math.max(most, Math.abs(gap ?? 0)))) : [];
  const common = (height: number, label: string): Omit<uPlot.Options, 'width' | 'series'> => ({
    height,
    cursor: { sync: { key: name } },
    axes: [
      axis({ incrs: WHOLE_NUMBERS, size: 24, space: 70 }),
      axis({ size: 54, space: 26, values: (_, splits) => splits.map(tick) }),
    ],
    hooks: { draw: [(plot) => onset !== null && mark(plot, onset, label)] },
  });
  const value = (values: (number | null)[], at: number): string =>
    values[at] === null ? 'NaN or Inf' : number(values[at]);
  const points = { show: steps.length < 40 };
  const both = chart(
    `${name} of A and B by step`,
    [steps, a, b],
    () => ({
      ...common(170, `▼ parts at step ${onset}`),
      scales: { x: { time: false }, y: { range: roomy } },
      series: [
        {},
        { stroke: colour('a'), width: 1.5, points },
        { stroke: colour('b'), width: 1.5, dash: [5, 3], points },
      ],
    }),
    (at) => (at === undefined ? 'A solid, B dashed' : `step ${steps[at]}: A ${value(a, at)}, B ${value(b, at)}`),
  );
  const edge = (): uPlot.Series => ({
    stroke: colour('band-edge'),
    fill: colour('band'),
    fillTo: 0,
    points: { show: false },
  });
  const range: uPlot.Range.Function = (_, low, high) =>
    [-1.1, 1.1].map((sign) => sign * (Math.max(-low, high) || 1)) as [number, number];
  const difference = chart(
    `${name}: B less A`,
    baseline ? [steps, band, band.map((gap) => -gap), gaps] : [steps, gaps],
    () => ({
      ...common(130, ''),
      padding: [6, 14, 0, 0],
      scales: { x: { time: false }, y: { range } },
      series: [{}, ...(baseline ? [edge(), edge()] : []), { stroke: colour('ink'), points }],
    }),
    (at) =>
      at === undefined
        ? `B − A${baseline ? "; the band is the baseline's" : ''}`
        : `step ${steps[at]}: B − A = ${value(gaps, at)}`,
  );
  return h('div', {}, h('h3', {}, name[0]!.toUpperCase() + name.slice(1)), both, difference);
}

export function curves(data: PageData): HTMLElement | undefined {
  const hint = h('p', { className: 'key' }, 'Drag to zoom, double-click to go back.');
  return data.curves.length > 0
    ? section('Curves', hint, h('div', { className: 'curves' }, ...data.curves.map(curveCharts)))
    : undefined;
}
