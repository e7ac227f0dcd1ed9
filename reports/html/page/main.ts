// Draws the report below its headline. The build bundles this folder, with uPlot, into one script and one style sheet.
import 'uplot/dist/uPlot.min.css';
import './report.css';
import type { PageCheck, PageData } from '../data';
import { curves } from './curves';
import { badge, errorText, h, number, repaint, section, table } from './dom';
import { layerErrors } from './layer-errors';
import { modelTree } from './tree';

const byId = (id: string): HTMLElement => document.getElementById(id)!;

async function load(): Promise<PageData> {
  const packed = atob(JSON.parse(byId('data').textContent) as string);
  const bytes = new Uint8Array(packed.length).map((_, at) => packed.charCodeAt(at));
  return (await new Response(
    new Blob([bytes]).stream().pipeThrough(new DecompressionStream('gzip')),
  ).json()) as PageData;
}

function localNorms({ checks, first }: PageData, select: (check: PageCheck) => void): HTMLElement | false {
  const all = checks.filter(({ kind, slot }) => kind === 'grad' || slot === 'local norm');
  const { step, rank } =
    all.find((check) => check.step === checks[first]?.step && check.rank === checks[first].rank) ?? all[0] ?? {};
  const normsOf = ({ tensors, values }: PageCheck): (number | null | undefined)[] =>
    tensors?.map((tensor) => tensor?.[4] as number) ?? values ?? [];
  const badness = ({ error, limit }: PageCheck): number => (error ?? 1e9) / limit || 0;
  const own = all
    .filter((check) => check.step === step && check.rank === rank)
    .sort((x, y) => badness(y) - badness(x))
    .slice(0, 5000);
  const rows = own.map((check) => [
    check.kind === 'grad'
      ? h('button', { type: 'button', className: 'link', onclick: () => select(check) }, check.a)
      : check.a,
    check.b ?? '',
    ...normsOf(check).map(number),
    errorText(check),
    badge(check.status),
  ]);
  return (
    rows.length > 0 &&
    section(
      `Local norms in step ${step}, worst first`,
      table(['parameter', 'in B', 'norm in A', 'norm in B', 'error', ''], rows, 8),
    )
  );
}

function settings({ config }: PageData): HTMLElement | false {
  const order = ['diverged', 'harmless', 'unpaired', 'ok'];
  const rows = config.toSorted((x, y) => order.indexOf(x[1]) - order.indexOf(y[1]));
  return (
    rows.length > 0 &&
    section(
      'Settings',
      table(
        ['setting', 'A', 'B', ''],
        rows.map(([setting, status, a, b]) => [setting, a, b, badge(status)]),
        Math.max(rows.filter(([, status]) => status === 'diverged').length, 15),
      ),
    )
  );
}

function unpaired({ unpaired: { a, b }, config }: PageData): HTMLElement | false {
  const lists = Object.entries({ A: a, B: b }).flatMap(([side, names]) =>
    names.length > 0
      ? table(
          [`only in ${side} (${names.length})`],
          names.map((name) => [name]),
          6,
        )
      : [],
  );
  return (
    lists.length > 0 &&
    config.length === 0 &&
    section('Without a counterpart', h('div', { className: 'pair' }, ...lists))
  );
}

const dark = matchMedia('(prefers-color-scheme: dark)');
const setTheme = (isDark: boolean): void => (document.documentElement.classList.toggle('dark', isDark), repaint());
setTheme(dark.matches);
dark.onchange = () => setTheme(dark.matches);
byId('theme').onclick = () => setTheme(!document.documentElement.classList.contains('dark'));

void load().then((data) => {
  const { element: tree, select } = modelTree(data);
  const first = data.checks[data.first];
  const [errors, lines] = [layerErrors(data, select), curves(data)];
  // What shows the divergence comes first.
  const parts = first?.kind === 'metric' || !errors ? [lines, errors, tree] : [errors, tree, lines];
  byId('layers').append(parts[0] ?? '');
  byId('rest').append(
    ...[...parts.slice(1), localNorms(data, select), settings(data), unpaired(data)].filter(
      (part) => part instanceof Node,
    ),
  );
  if (first && first.kind !== 'metric') select(first, false);
  document.body.dataset.ready = 'yes';
});
