// Reads a checkpoint by a preset, and holds what it finds against the config: nothing may be missing or left over.
import { InputError } from '../../src/errors';
import type { Derived, Entries } from '../derived';
import type { Issues } from '../issues';
import type { ModelConfig } from './config';
import { completed, merged, type Stored } from './merge';
import type { Naming } from './naming';
import { keyOf, weightsOf, type Expected, type Model, type Weight } from './weights';

/** What MindFormers' and Megatron's routers count while they train. */
export const ROUTER_COUNTER = /\.(expert_load|fi_accu|ga_steps|(local_|global_)?tokens_per_expert)$/;
const DERIVED_AT_RUN_TIME = /_extra_state|inv_freq$|rope\.freqs$|\.(key|value)_(cache|past)$/;

/** Padding makes a vocabulary a multiple of the ranks, times 128 in Megatron. More rows than that are another model's. */
const MOST_RANKS = 64;
const USUAL_PADDING = 1024;

/** By their keys. */
export type Weights = Map<string, { weight: Weight; value: Derived }>;

function isMultiToken(name: string, naming: Naming, { layers = Infinity, multiTokenLayers }: ModelConfig): boolean {
  const beyond = (naming.blockOf(name)?.layer ?? -1) - layers;
  return name.startsWith('mtp.') || (beyond >= 0 && beyond < multiTokenLayers);
}

function storedIn(shards: Entries[], naming: Naming, config: ModelConfig, issues: Issues): Stored[] {
  const stored: Stored[] = [];
  for (const name of new Set(shards.flatMap((shard) => [...shard.keys()]))) {
    const [slot, pieces] = [naming.slotNamed(name), shards.flatMap((shard) => shard.get(name) ?? [])];
    if (DERIVED_AT_RUN_TIME.test(name) || ROUTER_COUNTER.test(name)) issues.add('left-out', 'not a weight', name);
    else if (isMultiToken(name, naming, config))
      issues.add('left-out', 'the layers for multi-token prediction are not converted', name);
    else if (!slot) issues.add('missing', 'the preset has no rule for it; give one with --map', name);
    else if (pieces.length < shards.length)
      pieces[0]!.fail(`is in only ${pieces.length} of the ${shards.length} tensor-parallel shards`);
    else stored.push({ slot, pieces });
  }
  return stored;
}

/** The weights that the model must have and the input lacks. */
function absent(expected: Map<string, Expected>, found: Weights): Weight[] {
  const kindOf = ({ role, bias }: Weight): string => keyOf({ role, bias });
  const seen = new Set([...found.values()].map(({ weight }) => kindOf(weight)));
  return [...expected].flatMap(([key, weight]) =>
    !found.has(key) && (weight.required || seen.has(kindOf(weight))) ? weight : [],
  );
}

export function readModel(
  shards: Entries[],
  naming: Naming,
  config: ModelConfig,
  issues: Issues,
): { model: Model; weights: Weights; missing: Weight[] } {
  const { framework, vocabularyMultiple } = naming.preset;
  const all = storedIn(shards, naming, config, issues);
  const model = completed(config, all, framework === 'mindspore');
  const expected = weightsOf(model);
  const stored = all.filter(({ slot }) => {
    const belongs = slot.weights.every((weight) => expected.has(keyOf(weight)));
    if (!belongs) issues.add('missing', `the model of ${config.file} has no place for it`, slot.name);
    return belongs;
  });
  const padding = Math.max(USUAL_PADDING, (vocabularyMultiple?.(config) ?? 1) * MOST_RANKS);
  const weights: Weights = new Map();
  for (const [index, values] of merged(stored, model, padding).entries()) {
    const { slot } = stored[index]!;
    for (const [part, weight] of slot.weights.entries()) {
      const other = weights.get(keyOf(weight));
      if (other) throw new InputError(slot.name, `holds the same weight as ${other.value.sources[0]}`);
      weights.set(keyOf(weight), { weight, value: values[part]! });
    }
  }
  return { model, weights, missing: absent(expected, weights) };
}
