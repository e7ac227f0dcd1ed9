// MindSpore's own Dump, which holds the kernels of compiled graphs. Their scopes say which cells they belong to.
import fs from 'node:fs';
import path from 'node:path';
import { append } from '../collections';
import { blaming } from '../errors';
import { openNpy } from '../formats/npy';
import type { Row } from '../run/row';
import { elementCount } from '../tensor/dtype';
import { TensorNumbers, type Dump } from './dump';
import { executionOrder, flatName, holdsKernels, kernelTensors, type KernelTensor } from './mindspore-files';

const MAX_DEPTH = 6;
const WRAPPER = /^(Train|With|.*Wrapper|_?DataWrapper|_?VirtualDataset|_?OutputTo|MFTrain|ForwardValueAndGrad)/;

interface Kernel {
  name: string;
  type: string;
  tensors: KernelTensor[];
}

interface CellCall {
  name: string;
  type: string;
  first: Kernel;
  last: Kernel;
  /** The place of its last kernel in the order of execution. */
  end: number;
}

interface Iteration {
  folder: string;
  rankFolder: string;
  graph: string;
}

function kernelsOf({ folder, rankFolder, graph }: Iteration): Kernel[] {
  const byName = new Map<string, KernelTensor[]>();
  for (const tensor of kernelTensors(folder)) append(byName, tensor.kernel, tensor);
  const full = new Map(executionOrder(rankFolder, graph).map((name, index) => [flatName(name), { name, index }]));
  const place = (name: string): number => full.get(name)?.index ?? full.size;
  const slotOrder = (x: KernelTensor, y: KernelTensor): number =>
    x.side.localeCompare(y.side) || Number(x.slot) - Number(y.slot);
  return [...byName]
    .sort(([x], [y]) => place(x) - place(y))
    .map(([name, tensors]) => ({
      name: full.get(name)?.name ?? name,
      type: tensors[0]!.type,
      tensors: tensors.sort(slotOrder),
    }));
}

/** The cells that hold a forward kernel, outermost first, as [attribute, class]. */
function cellsOf({ name }: Kernel): [string, string][] | undefined {
  if (!/^Default[/_]/.test(name) || /^Default[/_](.*[/_])?optimizer-/.test(name)) return undefined;
  // Without the execution order, slashes have become underscores; a class is then taken to have none of its own.
  const parts = name.includes('/')
    ? name.split('/').slice(1, -1)
    : (name.slice('Default_'.length).match(/.+?-_?[A-Za-z\d]+(?:_|$)/g) ?? [])
        .slice(0, -1)
        .map((part) => part.slice(0, -1));
  return parts
    .map((part): [string, string] => [part.slice(0, part.lastIndexOf('-')), part.slice(part.lastIndexOf('-') + 1)])
    .filter(([, kind]) => !WRAPPER.test(kind));
}

/** A kernel's first input, unless that is a constant factor, as in LeakyReLU's `alpha * x`. */
async function mainInput({ tensors }: Kernel): Promise<KernelTensor[]> {
  const inputs = tensors.filter(({ side }) => side === 'input');
  for (const input of inputs) {
    const values = await input.values();
    if (elementCount(values.shape) > 1) return [{ ...input, slot: '0', values: () => Promise.resolve(values) }];
  }
  return inputs.filter(({ slot }) => slot === '0');
}

/**
 * Each innermost cell as one call, from the input of its first kernel to the first output of its last. The compiler may
 * put other cells' kernels in between, so a call goes on until the cell begins again with the same type of kernel.
 */
async function asCells(kernels: Kernel[]): Promise<Kernel[]> {
  const paths = kernels.map((kernel) => cellsOf(kernel) ?? []);
  const nameOf = (cell: [string, string][]): string => cell.map(([attribute]) => attribute).join('.');
  const holders = new Set(paths.flatMap((cell) => cell.map((_, depth) => nameOf(cell.slice(0, depth)))));
  const latest = new Map<string, CellCall>();
  const calls: CellCall[] = [];
  let previous: CellCall | undefined;
  for (const [index, kernel] of kernels.entries()) {
    const [name, type] = [nameOf(paths[index]!), paths[index]!.at(-1)?.[1]];
    if (!type || holders.has(name)) continue;
    let call = latest.get(name);
    if (!call || (call !== previous && call.first.type === kernel.type))
      calls.push((call = { name, type, first: kernel, last: kernel, end: index }));
    latest.set(name, (previous = Object.assign(call, { last: kernel, end: index })));
  }
  const cells: Kernel[] = [];
  for (const { name, type, first, last } of calls.sort((x, y) => x.end - y.end)) {
    const output = last.tensors.filter(({ side, slot }) => side === 'output' && slot === '0');
    const tensors = [...(await mainInput(first)), ...output];
    cells.push({ name: name.replace(/^((network|_backbone)\.)+/, ''), type, tensors });
  }
  return cells;
}

function* foldersWithKernels(folder: string, depth = 0): Generator<string> {
  if (holdsKernels(folder)) return void (yield folder);
  const entries = depth < MAX_DEPTH ? blaming(folder, () => fs.readdirSync(folder, { withFileTypes: true })) : [];
  for (const entry of entries)
    if (entry.isDirectory() && entry.name !== 'constants')
      yield* foldersWithKernels(path.join(folder, entry.name), depth + 1);
}

/** `folder` may be any of those from the dump's root down to one iteration. */
export function openMindSporeDump(folder: string): Dump | undefined {
  const iterations = new Map<string, Iteration[]>();
  const steps: Dump['steps'] = new Map();
  for (const one of foldersWithKernels(folder)) {
    const full = path.resolve(one);
    const [, rankFolder = '', rank = '0'] = /^(.*[\\/]rank_(\d+))[\\/]/.exec(full) ?? [];
    const step = Number(/^(?:step_)?(\d+)$/.exec(path.basename(full))?.[1] ?? 0) + 1;
    append(iterations, `${Number(rank)} ${step}`, {
      folder: one,
      rankFolder,
      graph: path.basename(path.dirname(full)),
    });
    steps.set(
      Number(rank),
      [...new Set([...(steps.get(Number(rank)) ?? []), step])].sort((x, y) => x - y),
    );
  }
  if (steps.size === 0) return undefined;
  return {
    tool: 'MindSpore Dump',
    framework: 'mindspore',
    steps,
    async read(rank, step, layersOnly) {
      const kernels = iterations
        .get(`${rank} ${step}`)!
        .sort((x, y) => Number(x.graph) - Number(y.graph))
        .flatMap(kernelsOf);
      const [rows, numbers]: [Row[], TensorNumbers] = [[], new TensorNumbers()];
      for (const [index, { name, type, tensors }] of (layersOnly ? await asCells(kernels) : kernels).entries())
        for (const tensor of tensors)
          rows.push(
            numbers.row(
              { kind: tensor.side, name, class: type, slot: tensor.slot, call: index + 1 },
              await tensor.values(),
            ),
          );
      return { rows, layers: [], tensor: (row) => openNpy(row.file) };
    },
  };
}
