// Everything about one layer or parameter.
import type { ErrorPicture } from '../../../src/tensor/error-picture';
import type { PageCheck, PageData, PageLayer } from '../data';
import { badge, colour, drawOn, errorText, h, number, painted, small, table } from './dom';

const TENSOR_FIELDS = ['class', 'dtype', 'shape', 'source', 'norm', 'least', 'largest', 'mean', 'NaN and Inf'];

function histogram({ histogram: counts }: ErrorPicture): HTMLElement {
  const most = Math.max(...counts);
  const label = (bin: number): string =>
    bin === 0 ? '0' : bin === 1 ? 'less' : bin === counts.length - 1 ? '≥1' : `e${bin - counts.length + 1}`;
  const bars = counts.map((count, bin) => {
    const bar = h('i', { title: `${count} elements` });
    bar.style.height = `${count && 2 + (78 * count) / most}px`;
    return h('span', {}, bar, label(bin));
  });
  return h(
    'figure',
    {},
    h(
      'div',
      { className: 'bars', role: 'img', ariaLabel: counts.map((count, bin) => `${label(bin)}: ${count}`).join(', ') },
      ...bars,
    ),
    h('figcaption', {}, 'Elements by the size of their error, relative to a typical value'),
  );
}

function errorMap({ blocks, axes, sizes }: ErrorPicture): HTMLElement {
  const [canvas, most] = [
    h('canvas', { role: 'img', ariaLabel: 'Where in the tensor the error lies' }),
    Math.max(...blocks.flat()),
  ];
  const paint = (room: number): void => {
    const [width, height] = [Math.min(room / blocks[0]!.length, 24), Math.min(160 / blocks.length, 24)];
    const context = Object.assign(drawOn(canvas, room, height * blocks.length), { fillStyle: colour('bad') });
    blocks.forEach((row, y) =>
      row.forEach((error, x) =>
        Object.assign(context, { globalAlpha: 0.04 + (0.96 * error) / most }).fillRect(
          x * width,
          y * height,
          width,
          height,
        ),
      ),
    );
  };
  return h(
    'figure',
    {},
    painted(h('div', { className: 'plot' }, canvas), paint),
    h(
      'figcaption',
      {},
      `Where it lies: ${axes[0]} (${sizes[0]}) down, ${axes[1]} (${sizes[1]}) across. The strongest is ${small(most)}.`,
    ),
  );
}

export function details(
  check: PageCheck,
  siblings: PageCheck[],
  layers: (PageLayer | undefined)[],
  { kinds }: PageData,
  select: (check: PageCheck) => void,
): Node[] {
  const [x, y] = check.tensors ?? [];
  const cell = (value: string | number | null | undefined): string =>
    typeof value === 'string' ? value : number(value);
  const statistics = TENSOR_FIELDS.flatMap((name, field) =>
    x?.[field] || y?.[field] ? [[name, cell(x?.[field]), cell(y?.[field])]] : [],
  );
  const keys = [...new Set(layers.flatMap((layer) => Object.keys(layer?.settings ?? {})))].filter(
    (key) => key !== 'program' && key !== 'span',
  );
  const settings = keys.map((key) => [key, ...layers.map((layer) => JSON.stringify(layer?.settings[key]) ?? '')]);
  const label = (one: PageCheck): string => `${kinds[one.kind]} ${one.slot === '0' ? '' : one.slot}`.trim();
  const others = siblings.map((one) => [
    h(
      'button',
      { type: 'button', className: 'link', ariaPressed: String(one === check), onclick: () => select(one) },
      label(one),
    ),
    errorText(one),
    small(one.limit),
    badge(one.status),
  ]);
  return [
    h('h3', {}, check.b === undefined ? check.a : `${check.a} ↔ ${check.b}`),
    table([`step ${check.step}`, 'error', 'limit', ''], others),
    table([label(check), 'A', 'B'], check.values && !x ? [['value', ...check.values.map(number)]] : statistics),
    ...(check.picture ? [histogram(check.picture), errorMap(check.picture)] : []),
    ...(settings.length > 0 ? [table(['setting', 'A', 'B'], settings)] : []),
  ];
}
