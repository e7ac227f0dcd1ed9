// Fits what a run recorded to the model that replays it: weights, gradients, and which layer stands for which.
import fs from 'node:fs';
import path from 'node:path';
import { resolveInside, writeWhole } from '../src/files';
import { emptyCheckpoint, type Checkpoint, type FormatName } from '../src/formats/checkpoint';
import { writeNpy } from '../src/formats/npy';
import { kindOf } from '../src/frameworks/layer-kinds';
import { isBookkeeping, layerOf, withoutWrappers } from '../src/frameworks/names';
import { openRun, type RunRank } from '../src/run/reader';
import type { FlowPlan, ReplayPlan, ReplayRequest } from '../src/run/replay';
import { zeros } from '../src/tensor/views';
import { conventionOf, CONVENTIONS } from './conventions/index';
import type { Derived, Entries } from './derived';
import { Issues } from './issues';
import type { ConventionName, Layer } from './layers';
import { loadRules } from './map-file';
import { applyRules } from './map-rules';
import { modelWeights } from './model-weights';
import { makePlan, type Request } from './plan';
import { derivedInReference, derivedInReplay } from './replay-buffers';
import { planFlow } from './replay-flow';
import { ReferenceState } from './replay-state';
import { targetOf } from './target';

const FORMATS: Record<string, FormatName> = { pytorch: 'torch', mindspore: 'mindspore', tfjs: 'tfjs' };
const NO_FLOW: FlowPlan = { sources: [], groups: [], layers: [] };

/** The tensors to write, by a key that is the same for a weight and for its gradients. */
class Files {
  readonly byKey = new Map<string, { file: string; value: Derived }>();

  constructor(private readonly prefix: string) {}

  add(key: string, value: Derived): string {
    if (!this.byKey.has(key)) this.byKey.set(key, { file: `${this.prefix}-${this.byKey.size}.npy`, value });
    return this.byKey.get(key)!.file;
  }

  async write(): Promise<void> {
    for (const { file, value } of this.byKey.values()) await writeNpy(file, value.tensor);
  }
}

/** The reference's tensors that the user's map names, and the tensors that it makes. */
function mappedIn(checkpoint: Checkpoint, { rules, label }: Request['map']): Record<'from' | 'to', Set<string>> {
  const entries = modelWeights(checkpoint, conventionOf(checkpoint), new Issues());
  const { made, consumed, renamed, chosen } = applyRules(rules, label, entries, new Map(), new Issues());
  const named = [...consumed, ...[...chosen].map((name) => renamed.get(name)!)];
  return {
    from: new Set(named.flatMap(({ sources }) => sources)),
    to: new Set(made.keys()),
  };
}

/**
 * The pairs that names settle, as [name here, name there]. An index is a poor name, as one more layer in a Sequential
 * shifts all that follow, so it counts only where the two models have the same names throughout.
 */
function pairedByName(suggested: ReadonlyMap<string, string>): [string, string][] {
  const pathOf = (name: string): string => layerOf(withoutWrappers(name));
  const namesakes = [...suggested].filter(([target, source]) => pathOf(target) === pathOf(source));
  return namesakes.filter(([target]) => namesakes.length === suggested.size || !/(^|\.)\d+$/.test(pathOf(target)));
}

function layersWithout(entries: Entries, convention: ConventionName, settled: ReadonlySet<string>): Layer[] {
  const layers = CONVENTIONS[convention].read(entries, { issues: new Issues(), source: convention, ordered: true });
  return layers.filter(({ members }) => ![...members.values()].some(({ value }) => settled.has(value.sources[0]!)));
}

type Fitted = Pick<ReplayPlan, 'weights' | 'derived' | 'guessed' | 'flow'> & { suggested: Map<string, string> };

/** Pairs the reference's weights, or its gradients, with the replaying model's state. */
async function fit(
  request: ReplayRequest,
  reference: ReferenceState,
  checkpoint: Checkpoint,
  files: Files,
): Promise<Fitted> {
  const map = await loadRules(request.map ?? undefined);
  const byMap = mappedIn(checkpoint, map);
  // A rule for a whole layer does not ask for its derived buffers, but it must still find the layer.
  const kept = derivedInReference(reference.entries);
  for (const name of kept) if (!byMap.from.has(name)) checkpoint.tensors.delete(name);
  const offered = new Map([...checkpoint.tensors].filter(([name]) => !kept.has(name)));
  const derived = derivedInReplay(request.state, offered, reference.entries);
  for (const name of byMap.to) derived.delete(name);

  const like = { ...emptyCheckpoint(FORMATS[request.framework]!), model: { modelTopology: request.topology } };
  for (const { name, shape } of request.state) if (!derived.has(name)) like.tensors.set(name, zeros('float32', shape));
  const target = { ...targetOf(like), ordered: true, path: 'the model' };
  const { outputs, issues } = await makePlan({
    input: request.run,
    shards: [checkpoint],
    target,
    map,
    ranks: 1,
    madeInTfjs: reference.staysInTfjs,
  });
  // The target's names have lost the prefixes of training wrappers.
  const inModel = (name: string): string => target.entries.get(name)?.sources[0] ?? name;
  const found = [...outputs[0]!].filter(([name]) => !isBookkeeping(name));
  const values = new Map(found.map(([name, value]) => [inModel(name), value]));
  const suggested = new Map([...values].map(([name, { sources }]) => [name, sources[0] ?? '']));

  const settled = [...pairedByName(suggested), ...[...suggested].filter(([, source]) => byMap.from.has(source))];
  const [here, there] = [new Set(settled.map(([name]) => name)), new Set(settled.map(([, name]) => name))];
  const source = conventionOf(checkpoint);
  const open = {
    sources: layersWithout(modelWeights(checkpoint, source, new Issues()), source, new Set([...there, ...byMap.from])),
    targets: layersWithout(target.entries, target.convention, new Set([...here, ...byMap.to])),
    suggested,
  };
  const flow =
    request.framework === 'tfjs'
      ? NO_FLOW
      : await planFlow(open, reference, request.layers, (key, value) => files.add(key, value));
  // The Python probe reshapes what it loads, so a tensor that was only reshaped shares the file of its source.
  const isPlain = (name: string, { origin, trail }: Derived): boolean =>
    flow !== NO_FLOW &&
    !here.has(name) &&
    'from' in origin &&
    typeof origin.from === 'string' &&
    trail.every(({ step }) => 'reshape' in step);
  const weights = [...values].map(
    ([name, value]) => [name, files.add(isPlain(name, value) ? suggested.get(name)! : `to ${name}`, value)] as const,
  );
  const doubtful = issues.filter(({ kind }) => kind === 'ambiguous').flatMap(({ names }) => names);
  const guessed = new Set(doubtful.flatMap((pair) => pair.split(' → ').slice(1)).map((name) => layerOf(inModel(name))));
  return {
    weights: Object.fromEntries(weights),
    derived: [...derived],
    guessed: [...values.keys()].filter((name) => guessed.has(layerOf(name)) && !here.has(name)),
    flow,
    suggested,
  };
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
      calls.set(row.call, {
        name: row.name,
        pass: row.pass ?? 1,
        weighted,
        layers: alike.map(({ name }) => name),
        inputs: [],
      });
    calls
      .get(row.call)!
      .inputs.push(resolveInside(path.join(request.run, `rank_${rank.rank}`, `step_${step}`), row.file));
  }
  return [...calls.values()];
}

/** Writes the plan, and the tensors that it names, into the request's folder. */
export async function planReplay(request: ReplayRequest): Promise<void> {
  const run = openRun(request.run);
  const rank = run.ranks.find((one) => one.rank === request.rank) ?? run.ranks[0]!;
  const reference = new ReferenceState(run, rank, request.model, request.framework);
  fs.mkdirSync(request.folder, { recursive: true });
  const weights = new Files(path.join(request.folder, 'weight'));
  const { suggested, ...fitted } = await fit(request, reference, await reference.weights(), weights);
  await weights.write();
  const plan: ReplayPlan = { ...fitted, gradients: {}, calls: {} };
  const owners = new Map(
    [...suggested].map(([name, source]) => [layerOf(name), reference.entries.get(source)?.layer.name ?? '']),
  );
  for (const step of rank.steps) {
    if (request.gradients) {
      const gradients = new Files(path.join(request.folder, `gradient-${step}`));
      await fit(request, reference, await reference.gradients(step), gradients);
      await gradients.write();
      plan.gradients[step] = Object.fromEntries(
        [...weights.byKey].map(([key, { file }]) => [file, gradients.byKey.get(key)!.file]),
      );
    }
    if (request.isolate) plan.calls[step] = callsOf(rank, step, request, owners);
  }
  writeWhole(path.join(request.folder, 'plan.json'), JSON.stringify(plan));
}
