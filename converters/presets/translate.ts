// Takes a language model from one preset to another through Hugging Face's form, merging and splitting its shards.
import { InputError } from '../../src/errors';
import { sameShape } from '../../src/tensor/dtype';
import { Derived, place, type Entries } from '../derived';
import type { Issues } from '../issues';
import type { ModelConfig } from './config';
import { checkRows, fuseGateUp, fuseQkv, qkvRows, rotated, unfuseGateUp, unfuseQkv } from './layouts';
import { EMBEDDING, GATE_UP, HEAD, parallelAxis, PRESETS, QKV, type Preset } from './table';

const DERIVED_AT_RUN_TIME = /_extra_state|inv_freq$|rope\.freqs$|\.(key|value)_(cache|past)$/;
const ROTATED = /\.self_attn\.[qk]_(proj|norm)\./;

const nameIn = (preset: Preset, block: string, layer: string, part: string): string =>
  `${preset.blocks}${block}.${layer}${layer.endsWith('_') ? '' : '.'}${part}`;

/** Where a name stands in a preset: its block, Hugging Face's name for the layer, and "weight" or "bias". */
function locate(name: string, preset: Preset): { block: string; layer: string; part: string } | undefined {
  const [, block = '', part = ''] = /^\D*(\d+)\..*(weight|bias)$/.exec(name) ?? [];
  const layer = Object.keys(preset.inner).find((key) => name === nameIn(preset, block, preset.inner[key]!, part));
  return layer === undefined ? undefined : { block, layer, part };
}

/** A tensor of a block as Hugging Face's layers. */
function unfused(
  value: Derived,
  layer: string,
  preset: Preset,
  config: ModelConfig,
  ranks: number,
): [readonly string[], Derived[]] {
  if (layer === 'qkv') return [QKV, unfuseQkv(value, preset.qkv!, config, ranks)];
  if (layer === 'gate_up') return [GATE_UP, unfuseGateUp(value, preset.gateUp!)];
  const rows = qkvRows(config, ranks)[QKV.findIndex((one) => one === layer)];
  if (rows !== undefined) checkRows(value, rows, config);
  return [[layer], [value]];
}

function toCommon(entries: Entries, preset: Preset, config: ModelConfig, ranks: number, issues: Issues): Entries {
  const common: Entries = new Map();
  for (const [name, value] of entries) {
    const outer = Object.keys(preset.outer).find((key) => preset.outer[key] === name);
    const at = locate(name, preset);
    if (outer) place(common, outer, value);
    else if (at) {
      const [layers, parts] = unfused(value, at.layer, preset, config, ranks);
      layers.forEach((layer, index) => {
        const own = nameIn(PRESETS.hf, at.block, layer, at.part);
        place(
          common,
          own,
          preset.rotatesPairs && ROTATED.test(own) ? rotated(parts[index]!, config.headSize, 'halves') : parts[index]!,
        );
      });
    } else if (DERIVED_AT_RUN_TIME.test(name)) issues.add('left-out', 'not a weight', name);
    else issues.add('missing', 'the preset has no rule for it; give one with --map', name);
  }
  return common;
}

function fromCommon(common: Entries, preset: Preset, config: ModelConfig, ranks: number, issues: Issues): Entries {
  const entries: Entries = new Map();
  const take = (name: string): Derived => {
    const value = common.get(name);
    if (!value) throw new InputError(name, 'is missing, so the fused tensor that holds it cannot be made');
    return preset.rotatesPairs && ROTATED.test(name) ? rotated(value, config.headSize, 'pairs') : value;
  };
  for (const name of common.keys()) {
    const at = locate(name, PRESETS.hf);
    if (!at) {
      place(entries, preset.outer[name]!, take(name));
      continue;
    }
    const fused = [preset.qkv && QKV, preset.gateUp && GATE_UP].find((layers) =>
      (layers as readonly string[] | undefined)?.includes(at.layer),
    );
    const layer = preset.inner[!fused ? at.layer : fused === QKV ? 'qkv' : 'gate_up'];
    const own = layer && nameIn(preset, at.block, layer, at.part);
    if (!own) issues.add('missing', 'the target preset has no place for it', name);
    else if (!fused) place(entries, own, take(name));
    else if (!entries.has(own)) {
      const parts = fused.map((one) => take(nameIn(PRESETS.hf, at.block, one, at.part)));
      entries.set(own, fused === QKV ? fuseQkv(parts, preset.qkv!, config, ranks) : fuseGateUp(parts, preset.gateUp!));
    }
  }
  return entries;
}

function merge(shards: Entries[], config: ModelConfig): Entries {
  const names = new Set(shards.flatMap((shard) => [...shard.keys()]));
  return new Map(
    [...names].map((name) => {
      const parts = shards.flatMap((shard) => shard.get(name) ?? []);
      const first = parts[0]!;
      if (parts.length < shards.length)
        first.fail(`is in only ${parts.length} of the ${shards.length} shards; pipeline stages cannot be merged`);
      // Meta's Llama 1 and 2 cut the embedding along its width.
      const axis = name === EMBEDDING && first.shape[1] !== config.hiddenSize ? 1 : parallelAxis(name);
      if (axis === undefined && parts.some(({ shape }) => !sameShape(shape, first.shape)))
        first.fail('has another shape in another shard');
      return [name, axis === undefined ? first : Derived.concatenate(parts, axis)];
    }),
  );
}

/** Gives the vocabulary the size that `padded` makes of its true one. */
function resizeVocabulary(
  common: Entries,
  config: ModelConfig,
  padded: (rows: number) => number,
  issues: Issues,
): void {
  for (const name of [EMBEDDING, HEAD]) {
    const value = common.get(name);
    const rows = value?.shape[0];
    if (!value || rows === undefined) continue;
    const real = config.vocabulary ?? rows;
    if (rows < real)
      value.fail(`has fewer rows than the vocab_size of ${real} in ${config.file}; is it one shard of several?`);
    const size = Math.max(real, padded(real));
    if (size !== rows)
      issues.add(
        'note',
        `the vocabulary is ${size < rows ? 'trimmed' : 'padded with zeros'} from ${rows} to ${size} rows`,
        name,
      );
    common.set(
      name,
      value.apply(size < rows ? { slice: { axis: 0, start: 0, end: size } } : { pad: { axis: 0, size } }),
    );
  }
}

export interface Translation {
  from: Preset;
  to: Preset;
  config: ModelConfig;
  /** How many shards to make. */
  ranks: number;
  /** The rows that the target's embedding has on one rank, if there is a target. */
  vocabularyRows?: number;
}

export function translate(
  shards: Entries[],
  { from, to, config, ranks, vocabularyRows }: Translation,
  issues: Issues,
): Entries[] {
  for (const count of [shards.length, ranks]) {
    if (config.keyValueHeads % count)
      throw new InputError(
        config.file,
        `${config.keyValueHeads} key-value heads cannot be shared among ${count} ranks`,
      );
  }
  const common = merge(
    shards.map((shard) => toCommon(shard, from, config, shards.length, issues)),
    config,
  );
  const multiple = (to.vocabularyMultiple ?? 1) * ranks;
  resizeVocabulary(
    common,
    config,
    (rows) => (vocabularyRows ? vocabularyRows * ranks : Math.ceil(rows / multiple) * multiple),
    issues,
  );
  const parts = [...common].map(([name, value]) => ({
    name,
    value,
    cut: parallelAxis(name) === undefined ? undefined : value.split(parallelAxis(name)!, ranks),
  }));
  return Array.from({ length: ranks }, (_, rank) =>
    fromCommon(new Map(parts.map(({ name, value, cut }) => [name, cut?.[rank] ?? value])), to, config, ranks, issues),
  );
}
