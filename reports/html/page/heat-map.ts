// Layers against steps. A cell is darker the nearer its error is to its limit, and crossed beyond it.
import type { PageCheck } from '../data';
import { colour, drawOn, errorText, h, painted, small } from './dom';

const HEIGHT = 350;
const [LEFT, TOP] = [118, 18];
const MAX_ROWS = 110;
const MAX_COLUMNS = 40;

const share = ({ error, limit }: PageCheck): number => (error ?? Infinity) / limit || 0;

export function heatMap(checks: PageCheck[], pick: (check: PageCheck) => void): HTMLElement {
  const numbered = <T>(keys: T[]): Map<T, number> => new Map([...new Set(keys)].map((key, index) => [key, index]));
  const [names, steps] = [numbered(checks.map(({ a }) => a)), numbered(checks.map(({ step }) => step))];
  const [rows, columns] = [Math.min(names.size, MAX_ROWS), Math.min(steps.size, MAX_COLUMNS)];
  // Where several share a cell, it shows the worst.
  const cells: (PageCheck | undefined)[] = [];
  for (const check of checks) {
    const cell =
      Math.floor((names.get(check.a)! * rows) / names.size) * columns +
      Math.floor((steps.get(check.step)! * columns) / steps.size);
    if (
      !cells[cell] ||
      (cells[cell].status !== 'diverged' && (check.status === 'diverged' || share(check) > share(cells[cell])))
    )
      cells[cell] = check;
  }
  const canvas = h('canvas', { role: 'img', ariaLabel: 'Heat map of error by layer and step' });
  const readout = h('p', { className: 'readout' }, 'Darker is nearer the limit; a stroke is beyond it.');
  const height = Math.min((HEIGHT - TOP) / rows, 22);
  let width = 0;
  const cellAt = ({ offsetX, offsetY }: MouseEvent): PageCheck | undefined =>
    offsetX > LEFT && offsetX < LEFT + width * columns && offsetY > TOP
      ? cells[Math.floor((offsetY - TOP) / height) * columns + Math.floor((offsetX - LEFT) / width)]
      : undefined;
  canvas.onmousemove = (event) => {
    const check = cellAt(event);
    if (check) readout.textContent = `${check.a}, step ${check.step}: ${errorText(check)}, limit ${small(check.limit)}`;
  };
  canvas.onclick = (event) => cellAt(event) && pick(cellAt(event)!);
  const paint = (room: number): void => {
    width = Math.min((room - LEFT) / columns, 70);
    const context = drawOn(canvas, room, TOP + rows * height);
    const [muted, bad, fine, ink] = ['muted', 'bad', 'a', 'ink'].map(colour);
    const culprit = Math.floor(cells.findIndex((check) => check?.status === 'diverged') / columns);
    const every = Math.ceil(14 / height);
    const labelled = new Set<number>();
    cells.forEach((check, cell) => {
      const [row, column] = [Math.floor(cell / columns), cell % columns];
      const [x, y, size] = [LEFT + column * width, TOP + row * height, share(check!)];
      Object.assign(context, {
        fillStyle: size > 1 ? bad : fine,
        globalAlpha: size > 1 ? 0.85 : Math.max(0.6 + Math.log10(size) / 4, 0.06),
      });
      context.fillRect(x, y, width - 1, height - Number(height > 5));
      Object.assign(context, {
        globalAlpha: 1,
        fillStyle: muted,
        strokeStyle: ink,
        textAlign: 'center',
        textBaseline: 'middle',
      });
      if (size > 1) context.stroke(new Path2D(`M${x + width / 2 - 3} ${y + height - 1}l6 ${2 - height}`));
      if (!labelled.has(-1 - column) && column % Math.ceil(44 / width) === 0)
        context.fillText(`${columns < 5 ? 'step ' : ''}${check!.step}`, x + width / 2, TOP / 2);
      Object.assign(context, { textAlign: 'right', fillStyle: row === culprit ? bad : muted });
      if (!labelled.has(row) && (row - Math.max(culprit, 0)) % every === 0)
        context.fillText(check!.a.length > 18 ? `…${check!.a.slice(-17)}` : check!.a, LEFT - 5, y + height / 2);
      labelled.add(row).add(-1 - column);
    });
  };
  return h('figure', {}, painted(h('div', { className: 'plot' }, canvas), paint), readout);
}
