// Takes the weights out of a checkpoint's tensors, joining its shards. Every shape must be the one that the config gives.
import { InputError } from '../../src/errors';
import { sameShape, shapeText } from '../../src/tensor/dtype';
import { Derived } from '../derived';
import type { ModelConfig } from './config';
import type { Slot } from './naming';
import { axisOf, isVocabulary, shapeOf, type Model, type Role } from './weights';

/** A tensor of the input, as each shard has it. */
export interface Stored {
  slot: Slot;
  pieces: Derived[];
}

const NEEDS_STRATEGY = 'the config does not tell how these shards fit together; merge them with their own framework';

const holding = (stored: Stored[], role: Role): Stored | undefined =>
  stored.find(({ slot: { weights } }) => weights[0]!.role === role && !weights[0]!.bias);

/**
 * Tensor parallelism cuts the attention's output projection by columns, and each rank packs its own part of a fused
 * tensor. Optimizer parallelism cuts every matrix by rows, after packing.
 */
function isTensorParallel(stored: Stored[], { heads, headSize, latent }: ModelConfig): boolean {
  const pieces = holding(stored, 'o')?.pieces ?? [];
  const width = heads * (latent?.valueSize ?? headSize);
  return pieces.length > 1 && pieces[0]!.shape[1]! * pieces.length === width;
}

/** Fills in the sizes that the config leaves open. `mayRepeat`: ranks may each have the whole embedding. */
export function completed(config: ModelConfig, stored: Stored[], mayRepeat: boolean): Model {
  const { file, hiddenSize } = config;
  const vocabulary = (): number => {
    const pieces = (holding(stored, 'embedding') ?? holding(stored, 'head'))?.pieces ?? [];
    const [rows = 0, width] = pieces[0]?.shape ?? [];
    if (pieces.length > 1 && (mayRepeat || !isTensorParallel(stored, config)))
      throw new InputError(file, 'gives no vocab_size, which is needed to join the shards of the embedding');
    return width === hiddenSize ? rows * pieces.length : rows;
  };
  const down = holding(stored, 'down')?.pieces ?? [];
  const last = stored.reduce((most, { slot }) => Math.max(most, slot.weights[0]!.layer ?? 0), 0);
  return {
    ...config,
    layers: config.layers ?? last + 1,
    vocabulary: config.vocabulary ?? vocabulary(),
    feedForward: config.feedForward ?? (down[0]?.shape[1] ?? 0) * (isTensorParallel(stored, config) ? down.length : 1),
  };
}

/** The embedding or the head, with the rows that pad it. There may be up to `padding` of them. */
function vocabularyOf(pieces: Derived[], model: Model, padding: number): Derived | undefined {
  const [first, { vocabulary, hiddenSize }] = [pieces[0]!, model];
  if (first.shape.length !== 2) return undefined;
  // Meta's Llama 1 and 2 cut the embedding along its width.
  const axis = first.shape[1] === hiddenSize ? 0 : 1;
  const whole = axis === 0 && first.shape[0]! >= vocabulary ? first : Derived.concatenate(pieces, axis);
  const excess = whole.shape[0]! - vocabulary;
  return whole.shape[1] === hiddenSize && excess >= 0 && excess <= padding ? whole : undefined;
}

function unpacked({ slot, pieces }: Stored, model: Model, tensorParallel: boolean): Derived[] | undefined {
  const { weights, packing } = slot;
  const [first, ranks] = [pieces[0]!, pieces.length];
  const unpack = (packed: Derived, among: number): Derived[] | undefined => {
    const shapes = weights.map((weight) => shapeOf(weight, model, among));
    const fits = shapes.flat().every(Number.isInteger) && sameShape(packed.shape, packing.shape(shapes));
    return fits ? packing.unpack(packed, shapes, model.headSize) : undefined;
  };
  const whole = unpack(first, 1);
  // Expert and optimizer parallelism both cut stacked experts by rows, in an order that no shape shows.
  if (whole || ranks === 1 || slot.allExperts || first.shape.length === 0) return whole;
  if (!tensorParallel) return unpack(Derived.concatenate(pieces, 0), 1);
  if (model.keyValueHeads % ranks)
    throw new InputError(model.file, `${model.keyValueHeads} key-value heads cannot be shared among ${ranks} ranks`);
  const parts = pieces.map((piece) => unpack(piece, ranks));
  return (
    parts[0] &&
    weights.map((weight, index) =>
      Derived.concatenate(
        parts.map((own) => own![index]!),
        axisOf(weight)!,
      ),
    )
  );
}

/** The whole weights of each tensor, in the order of its slot. */
export function merged(stored: Stored[], model: Model, vocabularyPadding: number): Derived[][] {
  const tensorParallel = isTensorParallel(stored, model);
  return stored.map((one) => {
    const { slot, pieces } = one;
    const first = pieces[0]!;
    if (pieces.some(({ shape }) => !sameShape(shape, first.shape))) first.fail('has another shape in another shard');
    const values = isVocabulary(slot.weights[0]!)
      ? [vocabularyOf(pieces, model, vocabularyPadding)]
      : (unpacked(one, model, tensorParallel) ?? [undefined]);
    if (values.every((value) => value !== undefined)) return values;
    const expected = shapeText(slot.packing.shape(slot.weights.map((weight) => shapeOf(weight, model))));
    return first.fail(
      pieces.length === 1
        ? `should be ${expected} by ${model.file}`
        : `is one of ${pieces.length} shards of what should be ${expected} by ${model.file}; ${NEEDS_STRATEGY}`,
    );
  });
}
