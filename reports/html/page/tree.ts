// The model as a tree with both sides' names, which can be searched, and the details of what is selected in it.
import type { PageCheck, PageData } from '../data';
import { details } from './details';
import { badge, errorText, h, section } from './dom';

const PAGE = 200;
const MAX_DEPTH = 200;

interface Branch {
  name: string;
  parent?: Branch;
  children: Branch[];
  checks: PageCheck[];
}

/** A run's layers know their parents. Other names are paths. */
function grow({ checks, layers }: PageData): { root: Branch; branches: Map<string, Branch> } {
  const parents = new Map(
    layers.a.flatMap(([name, { parent, state }]) => [
      ...state.map((own) => [own, name] as const),
      [name, parent] as const,
    ]),
  );
  const [root, branches]: [Branch, Map<string, Branch>] = [
    { name: '', children: [], checks: [] },
    new Map<string, Branch>(),
  ];
  const branchOf = (name: string, depth = 0): Branch => {
    if (!branches.has(name)) {
      const above =
        parents.has(name) || layers.a.length > 0
          ? parents.get(name)
          : name.slice(0, Math.max(name.lastIndexOf('.'), name.lastIndexOf('/'), 0));
      const parent = above && depth < MAX_DEPTH ? branchOf(above, depth + 1) : root;
      branches.set(name, parent.children[parent.children.push({ name, parent, children: [], checks: [] }) - 1]!);
    }
    return branches.get(name)!;
  };
  for (const { a, stage } of checks) if (stage === 'forward') branchOf(a);
  for (const check of checks) if (check.kind !== 'metric') branchOf(check.a).checks.push(check);
  return { root, branches };
}

/** Inherited error counts for nothing here, or the backward pass would tint the layers before the culprit too. */
const weight = ({ status, kind }: PageCheck): number =>
  status === 'diverged' ? 3 : status === 'doubtful' ? 2 : Number(kind === 'output');

/** The one that says most. */
const worst = (checks: PageCheck[]): PageCheck | undefined =>
  checks.reduce<PageCheck | undefined>(
    (best, check) => (!best || weight(check) > weight(best) ? check : best),
    undefined,
  );

export function modelTree(data: PageData): {
  element?: HTMLElement;
  select: (check: PageCheck, scroll?: boolean) => void;
} {
  const { root, branches } = grow(data);
  const [list, panel] = [h('div', { className: 'tree' }), h('div', { id: 'details', ariaLive: 'polite' })];
  const search = h('input', {
    id: 'search',
    type: 'search',
    placeholder: 'Search layers and parameters',
    ariaLabel: 'Search layers and parameters',
    oninput: () => draw(),
  });
  const [layersA, layersB] = [new Map(data.layers.a), new Map(data.layers.b)];
  const open = new Set(
    root.children.length < 4 ? root.children : root.children.filter(({ children }) => children.length > 0).slice(0, 1),
  );
  let [selected, focus]: [Branch?, Branch?] = [];

  function row(branch: Branch, depth: number | undefined): HTMLElement {
    const check = worst(branch.checks);
    const toggle = (): void => (open.delete(branch) || open.add(branch), draw((focus = branch)));
    const twist =
      depth !== undefined && branch.children.length > 0
        ? h(
            'button',
            {
              type: 'button',
              className: 'twist',
              ariaExpanded: String(open.has(branch)),
              ariaLabel: `Parts of ${branch.name}`,
              onclick: toggle,
            },
            open.has(branch) ? '▾' : '▸',
          )
        : h('span', { className: 'twist' });
    const names = [
      h('span', {}, branch.name),
      h('span', { className: 'other' }, check?.b ?? (check ? branch.name : '')),
    ];
    const name = h(
      'button',
      { type: 'button', className: 'name', onclick: () => (check ? select(check, false) : toggle()) },
      ...names,
      h('span', { className: 'figure' }, check && errorText(check)),
      check ? badge(check.status) : h('span'),
    );
    names[0]!.style.paddingLeft = `${Math.min(depth ?? 0, 12) * 10}px`;
    return h('div', { className: 'row', ariaCurrent: branch === selected ? 'true' : null }, twist, name);
  }

  function rows(
    some: Branch[],
    depth: number | undefined,
    from = Math.max(some.findIndex((one) => one === selected || (open.has(one) && some.length > PAGE)) - PAGE / 2, 0),
  ): HTMLElement[] {
    const start = some.length > PAGE ? from : 0;
    const turn = (to: number, label: string): HTMLElement[] => [
      h(
        'button',
        { type: 'button', className: 'link', onclick: () => holder.replaceChildren(...rows(some, depth, to)) },
        label,
      ),
    ];
    const shown = some
      .slice(start, start + PAGE)
      .flatMap((one) => [
        row(one, depth),
        ...(depth !== undefined && open.has(one) ? rows(one.children, depth + 1) : []),
      ]);
    const holder = h(
      'div',
      {},
      ...(start > 0 ? turn(Math.max(start - PAGE, 0), `${start} before`) : []),
      ...shown,
      ...(start + PAGE < some.length ? turn(start + PAGE, `${some.length - start - PAGE} more`) : []),
    );
    return [holder];
  }

  function draw(toggled?: Branch): void {
    const wanted = search.value.trim().toLowerCase();
    const hits = wanted
      ? [...branches.values()].filter(({ name, checks }) =>
          `${name}\n${checks[0]?.b ?? ''}`.toLowerCase().includes(wanted),
        )
      : undefined;
    list.replaceChildren(
      ...(hits?.length === 0
        ? [h('p', {}, 'Nothing has that in its name.')]
        : rows(hits ?? root.children, hits ? undefined : 0)),
    );
    if (toggled)
      [...list.querySelectorAll<HTMLElement>('button.twist')]
        .find(({ ariaLabel }) => ariaLabel === `Parts of ${focus!.name}`)
        ?.focus();
  }

  function select(check: PageCheck, scroll = true): void {
    const hadFocus = list.contains(document.activeElement);
    selected = branches.get(check.a);
    for (let above = selected?.parent; above; above = above.parent) open.add(above);
    const siblings = selected?.checks.filter(({ step, rank }) => step === check.step && rank === check.rank) ?? [check];
    panel.replaceChildren(
      ...details(check, siblings, [layersA.get(check.a), layersB.get(check.b ?? check.a)], data, (other) =>
        select(other, false),
      ),
    );
    draw();
    const current = list.querySelector<HTMLElement>('[aria-current]');
    if (hadFocus) current?.querySelector<HTMLElement>('.name')?.focus();
    else list.scrollTop = (current?.offsetTop ?? 0) - list.clientHeight / 2;
    if (scroll) panel.scrollIntoView({ block: 'nearest' });
  }

  if (branches.size === 0) return { select: () => undefined };
  draw();
  panel.append(h('p', {}, 'Select a layer to see both sides.'));
  const heading = h(
    'div',
    { className: 'row heading' },
    h('span', { className: 'twist' }),
    h(
      'span',
      { className: 'name' },
      h('span', {}, 'A'),
      h('span', {}, 'B'),
      h('span', { className: 'figure' }, 'error'),
      h('span'),
    ),
  );
  return {
    element: section('The model', h('div', { className: 'pair' }, h('div', {}, search, heading, list), panel)),
    select,
  };
}
