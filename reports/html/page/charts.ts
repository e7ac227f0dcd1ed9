// What the uPlot charts share.
import uPlot from 'uplot';
import { colour, h, painted } from './dom';

export const axis = (more: uPlot.Axis = {}): uPlot.Axis => ({
  stroke: colour('muted'),
  font: '11px system-ui, sans-serif',
  grid: { stroke: colour('grid'), width: 1 },
  ticks: { show: false },
  ...more,
});

export const WHOLE_NUMBERS = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((power) =>
  [1, 2, 5].map((first) => first * 10 ** power),
);

/** A dashed line at `x` with a label that stays inside the chart. */
export function mark(plot: uPlot, x: number, label: string): void {
  const { ctx, bbox } = plot;
  const at = plot.valToPos(x, 'x', true);
  if (at < bbox.left - 1 || at > bbox.left + bbox.width + 1) return;
  ctx.save();
  Object.assign(ctx, {
    strokeStyle: colour('bad'),
    fillStyle: colour('bad'),
    lineWidth: 1.5 * devicePixelRatio,
    font: `600 ${12 * devicePixelRatio}px system-ui, sans-serif`,
    textAlign: 'left',
    textBaseline: 'bottom',
  });
  ctx.setLineDash([4 * devicePixelRatio, 3 * devicePixelRatio]);
  ctx.stroke(new Path2D(`M${at} ${bbox.top}v${bbox.height}`));
  const width = Math.min(ctx.measureText(label).width, ctx.canvas.width);
  ctx.fillText(label, Math.max(Math.min(at - width / 2, ctx.canvas.width - width), 0), bbox.top - 3, width);
  ctx.restore();
}

type Options = Omit<uPlot.Options, 'width'>;

/**
 * A chart that the keyboard can use too: the arrows move along it, Enter picks, + and - zoom. `describe` words the
 * point under the cursor.
 */
export function chart(
  label: string,
  data: uPlot.AlignedData,
  options: () => Options,
  describe: (index?: number) => string,
  pick?: (index: number) => void,
): HTMLElement {
  const [holder, readout] = [
    h('div', { className: 'plot', tabIndex: 0, role: 'img', ariaLabel: label }),
    h('p', { className: 'readout', ariaLive: 'polite' }, describe()),
  ];
  let [plot, index]: [uPlot?, number?] = [];
  const show = (at: number | undefined): void => void (readout.textContent = describe((index = at)));
  painted(holder, (width) => {
    plot?.destroy();
    const own = options();
    const hooks = { ...own.hooks, setCursor: [({ cursor }: uPlot) => show(cursor.idx ?? undefined)] };
    plot = new uPlot({ legend: { show: false }, padding: [20, 14, 0, 0], ...own, width, hooks }, data, holder);
    plot.over.addEventListener('click', () => index !== undefined && pick?.(index));
  });
  holder.addEventListener('keydown', (event) => {
    if (!plot) return; // It is first painted a frame after it enters the page.
    const [xs, at] = [data[0], index ?? -1];
    const { min = 0, max = 0 } = plot.scales.x!;
    const centre = xs[at] ?? (min + max) / 2;
    const zoom = (factor: number): void =>
      plot!.setScale('x', {
        min: Math.max(centre - (centre - min) * factor, xs[0]!),
        max: Math.min(centre + (max - centre) * factor, xs[xs.length - 1]!),
      });
    const move = (to: number): void => {
      const next = Math.min(Math.max(to, 0), xs.length - 1);
      plot!.setCursor({ left: plot!.valToPos(xs[next]!, 'x'), top: 1 });
      show(next);
    };
    const action = {
      ArrowRight: () => move(at + 1),
      ArrowLeft: () => move(at - 1),
      Home: () => move(0),
      End: () => move(Infinity),
      Enter: () => at >= 0 && pick?.(at),
      '+': () => zoom(0.5),
      '-': () => zoom(2),
    }[event.key];
    if (action) event.preventDefault();
    action?.();
  });
  return h('figure', {}, holder, readout);
}
