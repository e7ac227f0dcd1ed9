// Takes a language model from one preset to another, merging and splitting its shards.
import { InputError } from '../../src/errors';
import { Derived, type Entries } from '../derived';
import type { Issues } from '../issues';
import type { ModelConfig } from './config';
import { rotated } from './layouts';
import { Naming, type Slot } from './naming';
import { readModel, ROUTER_COUNTER, type Weights } from './read-model';
import { PRESETS, type PresetName } from './table';
import { axisOf, isVocabulary, keyOf, type Model, type Role } from './weights';

const ROTARY: Role[] = ['q', 'k', 'qNorm', 'kNorm'];
const [EMBEDDING, HEAD] = [keyOf({ role: 'embedding' }), keyOf({ role: 'head' })];

export interface Translation {
  from: PresetName;
  to: PresetName;
  config: ModelConfig;
  /** How many shards to make. */
  ranks: number;
  /** The tensors of the target model on one rank, if there is a target. It then decides what is missing. */
  target?: Entries;
  /** The names that a map has taken from the input or made for the output. */
  mapped: ReadonlySet<string>;
}

function noSuchModel({ file, family }: ModelConfig, preset: PresetName, reason: string): never {
  throw new InputError(file, `${preset} has no ${family?.label ?? 'such model'}: ${reason}`);
}

function checkFamily({ from, to, config }: Translation, issues: Issues): void {
  const { file, family, modelType, zeroCentred } = config;
  for (const preset of zeroCentred ? [to, from] : []) {
    if (!PRESETS[preset].zeroCentred)
      noSuchModel(config, preset, 'its norms cannot store their scale less 1, as those of hf and megatron-te can');
  }
  if (zeroCentred && !family?.zeroCentred && from !== to)
    throw new InputError(file, "its norms store their scale less 1; if the model is a Gemma, pass Gemma's config.json");
  if (zeroCentred && to === 'megatron-te' && from !== to)
    issues.add(
      'note',
      'Megatron must add 1 to the norms (--apply-layernorm-1p) and scale the embeddings, as Gemma does',
    );
  if (modelType && !family)
    issues.add('ambiguous', `"${modelType}" is no known family, so its tensors are taken for those of a Llama`);
}

function reorderRotary(weights: Weights, { from, to, config }: Translation): void {
  const [before, after] = [from, to].map((name) => PRESETS[name].rotatesPairs?.(config) ?? false);
  if (before === after) return;
  if (['rotary_percent', 'partial_rotary_factor'].some((key) => (config.option(key) ?? 1) !== 1))
    throw new InputError(config.file, 'rotary dimensions cannot be reordered where only a part of each head rotates');
  for (const entry of weights.values()) {
    if (ROTARY.includes(entry.weight.role))
      entry.value = rotated(entry.value, config.headSize, after ? 'pairs' : 'halves');
  }
}

/** A tied head is stored only where the output needs one. */
function settleHead(weights: Weights, { to, config, target }: Translation, issues: Issues): void {
  const [embedding, head] = [weights.get(EMBEDDING)?.value, weights.get(HEAD)?.value];
  const { alwaysHead, outer } = PRESETS[to];
  const isNeeded = target ? target.has(outer.head) : alwaysHead;
  if (!embedding || config.tied === false) return;
  if (!head && config.tied && isNeeded) weights.set(HEAD, { weight: { role: 'head' }, value: embedding });
  else if (!head && !config.tied) issues.add('note', 'there is no head, so the model must tie it to the embedding');
  else if (head && config.tied && !isNeeded) {
    if (head.tensor !== embedding.tensor)
      return issues.add('note', `${config.file} ties it to the embedding, but it is stored apart and kept`, outer.head);
    weights.delete(HEAD);
    issues.add('left-out', 'tied to the embedding', head.sources[0]);
  }
}

/** Takes off the input's padding, and adds that of the output. */
function resizeVocabulary(weights: Weights, model: Model, { to, ranks, target }: Translation, issues: Issues): void {
  const { vocabularyMultiple, outer } = PRESETS[to];
  const multiple = (vocabularyMultiple?.(model) ?? 1) * ranks;
  const targetRows = target?.get(outer.embedding)?.shape[0];
  const padded = targetRows ? targetRows * ranks : Math.ceil(model.vocabulary / multiple) * multiple;
  const size = Math.max(model.vocabulary, padded);
  for (const entry of weights.values()) {
    const rows = entry.value.shape[0]!;
    if (!isVocabulary(entry.weight) || rows === size) continue;
    issues.add(
      'note',
      `the vocabulary is ${size < rows ? 'trimmed' : 'padded with zeros'} from ${rows} to ${size} rows`,
      outer[entry.weight.role as 'embedding' | 'head'],
    );
    entry.value = entry.value.apply(
      size < rows ? { slice: { axis: 0, start: 0, end: size } } : { pad: { axis: 0, size } },
    );
  }
}

/** The tensors that the output keeps the weights in. */
function slotsOf(weights: Weights, naming: Naming, { config, target }: Translation): Slot[] {
  const slots = new Map<string, Slot>();
  for (const { weight, value } of weights.values()) {
    const choices = naming.slotsFor(weight);
    const slot =
      choices.find(({ name }) => target?.has(name)) ??
      choices[0] ??
      noSuchModel(config, naming.name, `there is no place for ${value.sources[0]}`);
    slots.set(slot.name, slot);
  }
  return [...slots.values()];
}

/** A slot's tensor on each rank. */
function packed(slot: Slot, values: Derived[], { config, ranks }: Translation): Derived[] {
  if (slot.allExperts && ranks > 1)
    throw new InputError(slot.name, 'holds all experts, and cannot be split among ranks; leave out --tp');
  const cuts = values.map((value, index) => {
    const axis = slot.whole ? undefined : axisOf(slot.weights[index]!);
    return axis === undefined ? Array<Derived>(ranks).fill(value) : value.split(axis, ranks);
  });
  return Array.from({ length: ranks }, (_, rank) =>
    slot.packing.pack(
      cuts.map((cut) => cut[rank]!),
      config.headSize,
    ),
  );
}

export function translate(shards: Entries[], translation: Translation, issues: Issues): Entries[] {
  const { from, to, config, ranks, target, mapped } = translation;
  if (config.keyValueHeads % ranks)
    throw new InputError(config.file, `${config.keyValueHeads} key-value heads cannot be shared among ${ranks} ranks`);
  checkFamily(translation, issues);
  const [source, wanted] = [new Naming(from, config), new Naming(to, config)];
  const { model, weights, missing } = readModel(shards, source, config, issues);
  for (const weight of target ? [] : missing) {
    const names = [source, wanted].flatMap((naming) => naming.slotsFor(weight).map(({ name }) => name));
    if (!names.some((name) => mapped.has(name)))
      issues.add('missing', `the model of ${config.file} has it, but the input does not`, names[0] ?? weight.role);
  }
  if (config.vocabulary === undefined && source.preset.vocabularyMultiple)
    issues.add('ambiguous', `${config.file} gives no vocab_size, so any padding of the vocabulary is kept`);
  reorderRotary(weights, translation);
  settleHead(weights, translation, issues);
  resizeVocabulary(weights, model, translation, issues);

  const outputs = Array.from({ length: ranks }, (): Entries => new Map());
  for (const slot of slotsOf(weights, wanted, translation)) {
    const values = slot.weights.map((weight) => weights.get(keyOf(weight))?.value);
    if (values.every((value) => value !== undefined))
      packed(slot, values, translation).forEach((value, rank) => outputs[rank]!.set(slot.name, value));
    else if (!mapped.has(slot.name)) issues.add('missing', 'a weight that it holds is missing', slot.name);
  }
  for (const [name, { tensor, shape }] of target ?? []) {
    if (ROUTER_COUNTER.test(name) && !mapped.has(name))
      for (const output of outputs) output.set(name, Derived.zeros(tensor.dtype, shape));
  }
  return outputs;
}
