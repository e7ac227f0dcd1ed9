// A preset's rules for one model: which weights a tensor of some name holds, and which tensors can hold a weight.
import type { ModelConfig } from './config';
import { BLOCKS, type Packing } from './layouts';
import type { Rule } from './rules';
import { PRESETS, type Preset, type PresetName } from './table';
import type { Role, Weight } from './weights';

/** One tensor of a checkpoint. */
export interface Slot {
  name: string;
  weights: Weight[];
  packing: Packing;
  allExperts?: boolean;
  whole?: boolean;
}

type Spelled = Rule & { bias: boolean };

const withBiases = (rule: Rule): Spelled[] =>
  rule.name.includes('*')
    ? [false, true].map((bias) => ({ ...rule, bias, name: rule.name.replace('*', bias ? 'bias' : 'weight') }))
    : [{ ...rule, bias: false }];

/** In `experts.3.`, `local_experts.3.` and `weight3`. */
const EXPERT_NUMBER = /(?<=experts\.)\d+(?=\.)|(?<=\.linear_fc\d\.weight)\d+$/;

export class Naming {
  readonly preset: Preset;
  private readonly rules: Spelled[];
  /** Many weights ask for each tensor of stacked experts. */
  private readonly slots = new Map<string, Slot>();

  constructor(
    readonly name: PresetName,
    private readonly config: ModelConfig,
  ) {
    this.preset = PRESETS[name];
    this.rules = this.preset.inner(config).flatMap(withBiases);
  }

  /** The number of the block that a name is in, and the rest of the name. */
  blockOf(name: string): { layer: number; rest: string } | undefined {
    const { blocks } = this.preset;
    const [, layer, rest] = (name.startsWith(blocks) && /^(\d{1,5})\.(.+)$/.exec(name.slice(blocks.length))) || [];
    return rest === undefined ? undefined : { layer: Number(layer), rest };
  }

  slotNamed(name: string): Slot | undefined {
    const role = Object.entries(this.preset.outer).find(([, own]) => own === name)?.[0] as Role | undefined;
    if (role) return { name, weights: [{ role }], packing: BLOCKS };
    const block = this.blockOf(name);
    if (!block) return undefined;
    const [expert, template] = [EXPERT_NUMBER.exec(block.rest)?.[0], block.rest.replace(EXPERT_NUMBER, '#')];
    const rule = this.rules.find((one) => one.name === template);
    const slot = rule && this.slotOf(rule, block.layer, expert === undefined ? undefined : Number(expert));
    return slot?.name === name ? slot : undefined;
  }

  /** The usual one comes first. */
  slotsFor({ role, bias = false, layer, expert }: Weight): Slot[] {
    if (layer === undefined) return [this.slotNamed(this.preset.outer[role as keyof Preset['outer']])!];
    const isSparse = this.config.experts?.inLayer[layer];
    return this.rules
      .filter((rule) => rule.holds.includes(role) && rule.bias === bias)
      .sort((a, b) => (isSparse ? Number(a.denseOnly ?? false) - Number(b.denseOnly ?? false) : 0))
      .map((rule) => this.slotOf(rule, layer, expert));
  }

  private slotOf(rule: Spelled, layer: number, expert: number | undefined): Slot {
    const { holds, bias, packing = BLOCKS, allExperts, whole } = rule;
    const name = `${this.preset.blocks}${layer}.${rule.name.replace('#', String(expert))}`;
    if (!this.slots.has(name)) {
      const experts = allExperts ? [...Array(this.config.experts?.count ?? 1).keys()] : [expert];
      const weights = experts.flatMap((one) => holds.map((role) => ({ role, bias, layer, expert: one })));
      this.slots.set(name, { name, weights, packing, allExperts, whole });
    }
    return this.slots.get(name)!;
  }
}
