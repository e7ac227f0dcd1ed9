// Works out every tensor of the output, from headers alone: the map's rules first, then a preset or the built-in rules.
import { InputError } from '../src/errors';
import type { Checkpoint } from '../src/formats/checkpoint';
import { conventionOf, CONVENTIONS } from './conventions/index';
import { leaveTfjs } from './conventions/tfjs';
import { followTopology } from './conventions/tfjs-graph/topology';
import { Derived, place, type Entries } from './derived';
import { fitTarget, fromLayers, type Fitted } from './fit-target';
import { withGraphLayers } from './graph-layers';
import { Issues, type Issue } from './issues';
import { COUNTER, type Circumstances, type ConventionName, type Layer } from './layers';
import type { Rule } from './map-file';
import { applyRules, type Mapped } from './map-rules';
import { matchLayers } from './match-layers';
import { modelWeights } from './model-weights';
import { decided, isPreset, presetOf, PRESETS, type PresetName } from './presets/table';
import { keepsOrder, type Target } from './target';

export type Scheme = ConventionName | PresetName;

export interface Request {
  /** For messages. */
  input: string;
  /** One checkpoint, or the shards of a tensor-parallel one. */
  shards: Checkpoint[];
  from?: Scheme;
  to?: Scheme;
  /** The convention of the output's format, if it has one. */
  native?: ConventionName;
  target?: Target & { path: string };
  map: { rules: Rule[]; label: string };
  config?: string;
  /** Whether the optimizer's state is converted separately, so that it is never passed on as it is. */
  weightsOnly?: boolean;
  /** How many shards to make. */
  ranks: number;
  /** The input is a TF.js model's under PyTorch's names and axes, with its features in TF.js's order. */
  madeInTfjs?: boolean;
}

export interface Plan {
  /** One set of tensors for each output shard. */
  outputs: Entries[];
  misshapen: Entries;
  /** The input's tensors that go into no output. */
  unused: string[];
  issues: Issue[];
  /** Why the plan rests on a guess for which nothing speaks, if it does. */
  undecided?: string;
  /** That of the output, which the metadata of safetensors names. */
  convention: ConventionName;
}

const NOTHING = (): Fitted => ({ outputs: new Map(), misshapen: new Map() });

function without(layers: Layer[], isGone: (name: string) => boolean): Layer[] {
  const remaining = layers.map((layer) => ({
    ...layer,
    members: new Map([...layer.members].filter(([, { name }]) => !isGone(name))),
  }));
  return remaining.filter(({ members }) => members.size > 0);
}

const unconsumed = ({ renamed, consumed }: Mapped): Entries =>
  new Map([...renamed].filter(([, value]) => !consumed.has(value)));

/** The presets to translate between, if the request calls for that. */
function presetsFor(
  { input, shards, from, to, target, ranks }: Request,
  entries: Entries,
  source: ConventionName,
): [PresetName, PresetName] | undefined {
  const own = isPreset(from) ? from : presetOf([...entries.keys()], shards[0]!.format);
  const format = ({ pytorch: 'torch', mindspore: 'mindspore', tfjs: undefined } as const)[target?.convention ?? source];
  const wanted = isPreset(to)
    ? to
    : target && presetOf([...target.entries.keys()], target.ordered ? format : undefined);
  if (!isPreset(to) && !isPreset(from) && shards.length === 1 && ranks === 1 && (!own || !wanted || own === wanted))
    return undefined;
  const origin = decided(own, input, '--from');
  return [origin, wanted ? decided(wanted, target?.path ?? input, '--to') : origin];
}

async function byPreset(
  request: Request,
  [from, to]: [PresetName, PresetName],
  shards: Mapped[],
  issues: Issues,
): Promise<Entries[]> {
  if (!request.config)
    throw new InputError(
      request.input,
      "head counts come from the model's config; put config.json beside it, or pass --config",
    );
  // The tables of configs are large, and only presets need them.
  const [{ readConfig }, { translate }] = await Promise.all([
    import('./presets/config'),
    import('./presets/translate'),
  ]);
  const config = await readConfig(request.config);
  issues.add(
    'note',
    `from ${from} to ${to}, with ${config.heads} heads and ${config.keyValueHeads} key-value heads as in ${config.file}`,
  );
  const { made, renamed, consumed } = shards[0]!;
  const taken = [...renamed].flatMap(([name, value]) => (consumed.has(value) ? name : []));
  const [target, mapped] = [request.target?.entries, new Set([...made.keys(), ...taken])];
  return translate(shards.map(unconsumed), { from, to, config, ranks: request.ranks, target, mapped }, issues);
}

/** The tensors that no rule of the map took, found for a target or else named for a convention. */
function byConvention(
  { input, shards, target, madeInTfjs }: Request,
  mapped: Mapped,
  source: ConventionName,
  to: ConventionName,
  issues: Issues,
): { named: Entries; found: Fitted } {
  if (!target && source === to) return { named: unconsumed(mapped), found: NOTHING() };
  const circumstances: Circumstances = { issues, source, ordered: keepsOrder(shards[0]!) };
  // Between two TF.js models the features stay as they are, so nothing needs guessing.
  const staysInTfjs = to === 'tfjs' && (source === 'tfjs' || madeInTfjs);
  const layoutOf = (model: Checkpoint['model'], file: string): Partial<Circumstances> =>
    staysInTfjs ? { flattens: false } : { graph: followTopology(model?.modelTopology, file) };
  const all = CONVENTIONS[source].read(mapped.renamed, { ...circumstances, ...layoutOf(shards[0]!.model, input) });
  let layers = without(all, (name) => mapped.consumed.has(mapped.renamed.get(name)!));
  if (source === 'tfjs' && to !== 'tfjs') layers = leaveTfjs(layers, circumstances);
  if (!target) {
    for (const { name, doubt } of layers.flatMap(({ members }) => [...members.values()]))
      if (doubt) issues.refuse(doubt, name);
    return { named: CONVENTIONS[to].write(layers, circumstances), found: NOTHING() };
  }

  const wanted = CONVENTIONS[to].read(target.entries, {
    issues,
    source: to,
    ordered: target.ordered,
    flattens: target.flattens,
    strict: target.flattens === undefined,
    ...layoutOf(target.model, target.path),
  });
  const open = without(wanted, (name) => mapped.made.has(name));
  const ordered = circumstances.ordered && target.ordered;
  const pairs = matchLayers(...withGraphLayers(layers, open), mapped.chosen, ordered, issues);
  const found = fromLayers(pairs, to === 'tfjs' && !staysInTfjs, issues);
  for (const [name, { sources }] of found.outputs) {
    const isRenamed = sources.length > 0 && mapped.renamed.get(name)?.sources[0] !== sources[0];
    if (isRenamed) issues.add('note', 'renamed', `${sources.join(' + ')} → ${name}`);
  }
  return { named: new Map(), found };
}

function reportSurplus(entries: Entries[], used: ReadonlySet<string>, issues: Issues): void {
  const reported = new Set(issues.list().flatMap(({ names }) => names));
  const values = entries.flatMap((shard) => [...shard]);
  const usedTensors = new Set(
    values.filter(([, value]) => used.has(value.sources[0]!)).map(([, { tensor }]) => tensor),
  );
  for (const [name, { tensor, sources }] of values) {
    if (used.has(sources[0]!) || reported.has(name) || reported.has(sources[0]!)) continue;
    if (name.endsWith(COUNTER)) issues.add('left-out', 'only PyTorch counts batches', name);
    else if (usedTensors.has(tensor)) issues.add('left-out', 'tied to a weight that the target has', name);
    else issues.add('surplus', 'the target has no place for it', name);
  }
}

export async function makePlan(request: Request): Promise<Plan> {
  const { shards, from, to, target, map } = request;
  const issues = new Issues();
  const source = from === undefined || isPreset(from) ? conventionOf(shards[0]!) : from;
  const convention = (isPreset(to) ? undefined : to) ?? target?.convention ?? request.native ?? source;
  // A change of container alone loses nothing.
  const keepState =
    !request.weightsOnly &&
    convention === source &&
    !target &&
    !isPreset(to) &&
    shards.length === 1 &&
    request.ranks === 1;
  const label = (rank: number) => (name: string) => (shards.length > 1 ? `${rank}:${name}` : name);
  const entries = shards.map((shard, rank) => modelWeights(shard, source, issues, keepState, label(rank)));
  const everything = shards.map(
    (shard, rank): Entries =>
      new Map([...shard.tensors].map(([name, tensor]) => [label(rank)(name), Derived.of(label(rank)(name), tensor)])),
  );
  const mapped = entries.map((shard, rank) => applyRules(map.rules, map.label, shard, everything[rank]!, issues));

  const presets = presetsFor(request, entries[0]!, source);
  const results =
    presets && unconsumed(mapped[0]!).size > 0
      ? (await byPreset(request, presets, mapped, issues)).map((named) => ({ named, found: NOTHING() }))
      : [byConvention(request, mapped[0]!, source, convention, issues)];
  const fitted = results.map(({ named, found }): Fitted => {
    const all: Entries = new Map(mapped[0]!.made);
    for (const [name, value] of named) place(all, name, value);
    return target ? fitTarget(all, found, target, issues) : { ...found, outputs: all };
  });

  const used = new Set(
    fitted
      .flatMap(({ outputs, misshapen }) => [...outputs.values(), ...misshapen.values()])
      .flatMap((value) => value.sources),
  );
  if (target) reportSurplus(entries.slice(0, 1), used, issues);
  const unused = everything.flatMap((shard) => [...shard.keys()]).filter((name) => !used.has(name));
  const reported = issues
    .list()
    .map((issue) =>
      issue.kind === 'left-out' ? { ...issue, names: issue.names.filter((name) => !used.has(name)) } : issue,
    );
  return {
    outputs: fitted.map(({ outputs }) => outputs),
    misshapen: fitted[0]!.misshapen,
    unused,
    issues: reported.filter(({ kind, names }) => kind !== 'left-out' || names.length > 0),
    undecided: issues.undecided,
    convention: presets ? PRESETS[presets[1]].framework : convention,
  };
}
