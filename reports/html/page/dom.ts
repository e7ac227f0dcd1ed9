// Builds elements. Whatever a user named goes in as a text node, never as markup.
import type { PageCheck } from '../data';

type Child = Node | string | false | undefined | null;

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), properties);
  for (const child of children) if (child) element.append(child);
  return element;
}

export const section = (title: string, ...children: Child[]): HTMLElement =>
  h('section', {}, h('h2', {}, title), ...children);

/** A long one shows its first rows, and a button for more. */
export function table(header: string[], rows: Child[][], first = 12): HTMLElement {
  const body = h('tbody');
  const more = h('button', { type: 'button', onclick: () => show(500) });
  const show = (count: number): void => {
    body.append(
      ...rows
        .slice(body.rows.length, body.rows.length + count)
        .map((cells) => h('tr', {}, ...cells.map((cell) => h('td', {}, cell)))),
    );
    Object.assign(more, {
      hidden: body.rows.length === rows.length,
      textContent: `Show more (${rows.length - body.rows.length} left)`,
    });
  };
  show(first);
  return h(
    'div',
    { className: 'scroll' },
    h('table', {}, h('thead', {}, h('tr', {}, ...header.map((name) => h('th', { scope: 'col' }, name)))), body),
    more,
  );
}

export const small = (value: number | null | undefined): string =>
  value === null || value === undefined ? '–' : value === 0 ? '0' : value.toExponential(1).replace('e+', 'e');
export const number = (value: number | null | undefined): string =>
  value === null || value === undefined ? '–' : String(Number(value.toPrecision(6)));
export const errorText = ({ error, mismatch }: PageCheck): string => mismatch ?? small(error);

const SIGNS: Record<string, string> = {
  ok: '✓',
  diverged: '✕',
  inherited: '↳',
  harmless: '≈',
  doubtful: '?',
  unpaired: '∅',
};

export const badge = (status: string): HTMLElement =>
  h('span', { className: `badge ${status}` }, `${SIGNS[status]} ${status}`);

export const colour = (name: string): string =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

const painters = new Map<Element, () => void>();

/** Paints now, and again whenever the element's width or the theme changes. */
export function painted(element: HTMLElement, paint: (width: number) => void): HTMLElement {
  let width = 0;
  painters.set(element, () => paint(width));
  new ResizeObserver(() => {
    if (element.clientWidth > 0 && element.clientWidth !== width)
      requestAnimationFrame(() => paint((width = element.clientWidth)));
  }).observe(element);
  return element;
}

export function repaint(): void {
  for (const [element, paint] of painters) if (element.isConnected) paint();
}

/** A canvas of a size in CSS pixels, sharp on any screen. */
export function drawOn(canvas: HTMLCanvasElement, width: number, height: number): CanvasRenderingContext2D {
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const context = canvas.getContext('2d')!;
  context.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(context, { font: '11px system-ui, sans-serif', fillStyle: colour('muted') });
}
