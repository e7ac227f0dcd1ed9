// Fits what a run recorded to the model that replays it: weights, gradients, and which layer stands for which.
import fs from 'node:fs';
import path from 'node:path';
import { andMore } from '../src/collections';
import { resolveInside, writeWhole } from '../src/files';
import { emptyCheckpoint, type Checkpoint, type FormatName } from '../src/formats/checkpoint';
import { writeNpy } from '../src/formats/npy';
import { kindOf } from '../src/frameworks/layer-kinds';
import { isBookkeeping, parameterRole } from '../src/frameworks/names';
import type { LayerEntry } from '../src/run/manifest';
import { openRun, type RunRank } from '../src/run/reader';
import type { ReplayPlan, ReplayRequest } from '../src/run/replay';
import type { Row } from '../src/run/row';
import type { TensorSource } from '../src/tensor/source';
import { zeros } from '../src/tensor/views';
import { loadRules } from './map-file';
import { makePlan, type Plan } from './plan';
import { targetOf } from './target';

const FORMATS: Record<string, FormatName> = { pytorch: 'torch', mindspore: 'mindspore', tfjs: 'tfjs' };

/** The layers of the run's first model with weights, or its second, and so on. */
function layersOfModel(layers: readonly LayerEntry[], index: number): LayerEntry[] {
  const byName = new Map(layers.map((layer) => [layer.name, layer]));
  const rootOf = (layer: LayerEntry, depth = 0): LayerEntry =>
    byName.has(layer.parent!) && depth < 200 ? rootOf(byName.get(layer.parent!)!, depth + 1) : layer;
  const roots = new Set(
    layers.filter(({ parameters }) => Object.keys(parameters).length > 0).map((layer) => rootOf(layer)),
  );
  return layers.filter((layer) => rootOf(layer) === [...roots][index]);
}

/** A run's rows are in PyTorch's layout whatever made them, so TF.js's weights take PyTorch's names too. */
async function checkpointOf(
  rank: RunRank,
  layers: LayerEntry[],
  step: number,
  gradients: boolean,
): Promise<Checkpoint> {
  const framework = rank.manifest.framework!.name;
  const rows = new Map<string, Row>();
  for (const row of rank.rows(step).filter(({ stored }) => !stored)) {
    const name = row.kind === 'buffer' ? layers.find((layer) => layer.name === row.name)?.buffers[row.slot] : row.name;
    const wanted = gradients
      ? row.kind === 'grad' || row.kind === 'applied_grad'
      : (row.kind === 'param' || row.kind === 'buffer') && !rows.has(name!);
    if (wanted && name) rows.set(name, row);
  }
  const values = gradients ? (await checkpointOf(rank, layers, rank.steps[0]!, false)).tensors : undefined;
  const checkpoint = emptyCheckpoint(framework === 'mindspore' ? 'mindspore' : 'torch');
  const prefix = layers.every(({ name, parent }) => !parent || name.startsWith(`${layers[0]!.name}.`))
    ? `${layers[0]?.name}.`
    : '\0';
  for (const layer of layers) {
    for (const [local, name] of Object.entries({ ...layer.parameters, ...layer.buffers })) {
      const own = name.startsWith(prefix) ? name.slice(prefix.length) : name;
      const key = framework === 'tfjs' ? own.replace(/[^.]+$/, parameterRole(kindOf(layer.base), local)) : own;
      const [row, like] = [rows.get(name), values?.get(key)];
      const tensor: TensorSource | undefined = row
        ? await rank.tensor(step, row)
        : like && zeros(like.dtype, like.shape);
      if (tensor) checkpoint.tensors.set(key, tensor);
    }
  }
  return checkpoint;
}

/** Each innermost call of a step, with the files of its inputs and the layers of the replaying model that may be it. */
function callsOf(
  rank: RunRank,
  step: number,
  request: ReplayRequest,
  owners: Map<string, string>,
): ReplayPlan['calls'][string] {
  const rows = rank.rows(step).filter(({ stored }) => !stored);
  const holders = new Set(rows.map(({ parent }) => parent));
  const layers = new Map(rank.manifest.layers.map((layer) => [layer.name, layer]));
  const calls = new Map<number | undefined, ReplayPlan['calls'][string][number]>();
  for (const row of rows.filter(({ kind, call, file }) => kind === 'input' && file && !holders.has(call))) {
    const kind = kindOf(row.class, layers.get(row.name)?.settings);
    const weighted = Object.keys(layers.get(row.name)?.parameters ?? {}).length > 0;
    const alike = request.layers.filter((layer) =>
      weighted
        ? owners.get(layer.name) === row.name
        : layer.name === row.name || layer.class === row.class || (kind && kindOf(layer.class) === kind),
    );
    if (!calls.has(row.call))
      calls.set(row.call, { pass: row.pass ?? 1, weighted, layers: alike.map(({ name }) => name), inputs: [] });
    calls
      .get(row.call)!
      .inputs.push(resolveInside(path.join(request.run, `rank_${rank.rank}`, `step_${step}`), row.file));
  }
  return [...calls.values()];
}

/** Writes the plan, and the tensors that it names, into the request's folder. */
export async function planReplay(request: ReplayRequest): Promise<void> {
  const { ranks } = openRun(request.run);
  const rank = ranks.find((one) => one.rank === request.rank) ?? ranks[0]!;
  const layers = layersOfModel(rank.manifest.layers, request.model);
  const like = emptyCheckpoint(FORMATS[request.framework]!);
  for (const { name, shape } of request.state) like.tensors.set(name, zeros('float32', shape));
  const fit = async (step: number, gradients: boolean): Promise<Plan> => {
    const shards = [await checkpointOf(rank, layers, step, gradients)];
    return makePlan({
      input: request.run,
      shards,
      target: { ...targetOf(like), ordered: true, path: 'the model' },
      map: await loadRules(request.map ?? undefined),
      ranks: 1,
    });
  };
  let count = 0;
  const save = async ({ outputs: [entries] }: Plan): Promise<Record<string, string>> => {
    const files = [...entries!]
      .filter(([name]) => !isBookkeeping(name))
      .map(([name, { tensor }]) => ({ name, tensor, file: path.join(request.folder, `${++count}.npy`) }));
    for (const { file, tensor } of files) await writeNpy(file, tensor);
    return Object.fromEntries(files.map(({ name, file }) => [name, file]));
  };
  fs.mkdirSync(request.folder, { recursive: true });
  const fitted = await fit(rank.steps[0]!, false);
  const plan: ReplayPlan = { weights: await save(fitted), gradients: {}, calls: {}, lacking: '' };
  plan.lacking = andMore(
    request.state.filter(({ name, trained }) => trained && !Object.hasOwn(plan.weights, name)).map(({ name }) => name),
  );
  const holder = (name: string): string => name.slice(0, Math.max(name.lastIndexOf('.'), 0));
  const owners = new Map(
    [...fitted.outputs[0]!].map(([name, { sources }]) => [holder(name), holder(sources[0] ?? '')]),
  );
  for (const step of rank.steps) {
    if (request.gradients) plan.gradients[step] = await save(await fit(step, true));
    if (request.isolate) plan.calls[step] = callsOf(rank, step, request, owners);
  }
  writeWhole(path.join(request.folder, 'plan.json'), JSON.stringify(plan));
}
