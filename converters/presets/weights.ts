// The weights of a language model apart from any code base: which there are, their shapes, and how ranks share them.
import type { ModelConfig } from './config';

/** A config whose open sizes were taken from the tensors. */
export type Model = ModelConfig & { layers: number; feedForward: number; vocabulary: number };

interface RoleEntry {
  shape: (model: Model) => number[];
  /** The axis that tensor parallelism cuts. */
  axis?: 0 | 1;
}

type Size = (model: Model) => number;
const hidden: Size = (model) => model.hiddenSize;
const vector = (size: Size): RoleEntry => ({ shape: (model) => [size(model)] });
const byRows = (rows: Size, columns = hidden): RoleEntry => ({
  shape: (model) => [rows(model), columns(model)],
  axis: 0,
});
const byColumns = (columns: Size): RoleEntry => ({ shape: (model) => [hidden(model), columns(model)], axis: 1 });

const queries: Size = ({ heads, headSize }) => heads * headSize;
const keys: Size = ({ keyValueHeads, headSize }) => keyValueHeads * headSize;
const queryRank: Size = ({ latent }) => latent!.queryRank!;
const keyValueRank: Size = ({ latent }) => latent!.keyValueRank;

const ROLES = {
  embedding: byRows((model) => model.vocabulary),
  finalNorm: vector(hidden),
  head: byRows((model) => model.vocabulary),
  attentionNorm: vector(hidden),
  attentionOutputNorm: vector(hidden),
  mlpNorm: vector(hidden),
  mlpOutputNorm: vector(hidden),
  q: byRows(queries),
  k: byRows(keys),
  v: byRows(keys),
  o: byColumns(({ heads, headSize, latent }) => heads * (latent?.valueSize ?? headSize)),
  qNorm: vector((model) => model.headSize),
  kNorm: vector((model) => model.headSize),
  // Latent attention goes down to a low rank and up again.
  latentQ: byRows(queries),
  qDown: byRows(queryRank),
  qDownNorm: vector(queryRank),
  qUp: byRows(queries, queryRank),
  kvDown: byRows(({ latent }) => latent!.keyValueRank + latent!.rotarySize),
  kvDownNorm: vector(keyValueRank),
  kvUp: byRows(({ heads, latent }) => heads * (latent!.plainSize + latent!.valueSize), keyValueRank),
  gate: byRows((model) => model.feedForward),
  up: byRows((model) => model.feedForward),
  down: byColumns((model) => model.feedForward),
  router: { shape: (model) => [model.experts!.count, hidden(model)] },
  routerBias: vector(({ experts }) => experts!.count),
  expertGate: byRows(({ experts }) => experts!.size),
  expertUp: byRows(({ experts }) => experts!.size),
  expertDown: byColumns(({ experts }) => experts!.size),
  sharedGate: byRows(({ experts }) => experts!.sharedSize),
  sharedUp: byRows(({ experts }) => experts!.sharedSize),
  sharedDown: byColumns(({ experts }) => experts!.sharedSize),
} satisfies Record<string, RoleEntry>;

export type Role = keyof typeof ROLES;

export interface Weight {
  role: Role;
  bias?: boolean;
  layer?: number;
  expert?: number;
}

export const keyOf = ({ role, bias, layer, expert }: Weight): string => [role, bias === true, layer, expert].join();

export const isVocabulary = ({ role }: Weight): boolean => role === 'embedding' || role === 'head';

/** The axis that tensor parallelism cuts; undefined if every rank has all of the weight. */
export function axisOf({ role, bias }: Weight): number | undefined {
  const { axis }: RoleEntry = ROLES[role];
  return bias && axis === 1 ? undefined : axis;
}

/** Its shape on one of so many tensor-parallel ranks. */
export function shapeOf(weight: Weight, model: Model, ranks = 1): number[] {
  const shape = ROLES[weight.role].shape(model).slice(0, weight.bias ? 1 : undefined);
  return shape.map((size, axis) => (axis === axisOf(weight) ? size / ranks : size));
}

/** A weight that is not `required` may be absent, but only from all layers alike. */
export type Expected = Weight & { required: boolean };

/** `present` is undefined where the config leaves it open. */
const group = (roles: Role[], present: boolean | undefined, rest: Partial<Weight> = {}): Expected[] =>
  present === false ? [] : roles.map((role) => ({ role, required: present === true, ...rest }));

function attentionOf({ latent, qkvBias, qkNorm }: Model): Expected[] {
  if (latent) {
    const query: Role[] = latent.queryRank ? ['qDown', 'qDownNorm', 'qUp'] : ['latentQ'];
    return group([...query, 'kvDown', 'kvDownNorm', 'kvUp', 'o'], true);
  }
  return [
    ...group(['q', 'k', 'v', 'o'], true),
    ...group(['q', 'k', 'v'], qkvBias, { bias: true }),
    ...group(['o'], undefined, { bias: true }),
    ...group(['qNorm', 'kNorm'], qkNorm),
  ];
}

function feedForwardOf({ experts }: Model, layer: number): Expected[] {
  if (!experts?.inLayer[layer])
    return [...group(['gate', 'up', 'down'], true), ...group(['gate', 'up', 'down'], undefined, { bias: true })];
  return [
    ...group(['router'], true),
    ...group(['routerBias'], experts.routerBias || undefined),
    ...Array.from({ length: experts.count }, (_, expert) =>
      group(['expertGate', 'expertUp', 'expertDown'], true, { expert }),
    ).flat(),
    ...group(['sharedGate', 'sharedUp', 'sharedDown'], experts.sharedSize > 0),
  ];
}

/** Every weight that the model may have, by its key. */
export function weightsOf(model: Model): Map<string, Expected> {
  const blocks = Array.from({ length: model.layers }, (_, layer) =>
    [
      ...group(['attentionNorm', 'mlpNorm'], true),
      ...group(['attentionOutputNorm', 'mlpOutputNorm'], model.family?.outputNorms === true),
      ...attentionOf(model),
      ...feedForwardOf(model, layer),
    ].map((weight) => ({ ...weight, layer })),
  );
  const outer = [...group(['embedding', 'finalNorm'], true), ...group(['head'], model.tied === false || undefined)];
  return new Map([...outer, ...blocks.flat()].map((weight) => [keyOf(weight), weight]));
}
