// What shapes alone cannot settle when there is no target to look at. Each guess is reported.
import { weightOf, type Circumstances, type Layer } from '../layers';

const EMBEDDING_NAME = /emb|wte|wpe|lookup|^tok|^pos|vocab/i;
const NOT_EMBEDDING_NAME = /proj|linear|fc|dense|head|out|unembed/i;

const nameOf = (layer: Layer): string => layer.members.get('weight')!.name;
const lastPart = (layer: Layer): string => layer.path.replace(/(\.\d+)+$/, '').replace(/^.*\./, '');

/** A matrix without a bias is an embedding if it comes first and no layer takes its rows as inputs, or is named so. */
function isEmbedding(layer: Layer, layers: readonly Layer[], leading: boolean): boolean {
  const name = lastPart(layer);
  if (NOT_EMBEDDING_NAME.test(name)) return false;
  if (EMBEDDING_NAME.test(name)) return true;
  if (!leading) return false;
  const inputs = layers
    .filter((other) => other !== layer)
    .map((other) =>
      (weightOf(other) ?? other.members.get('weight_ih')?.value)?.shape.at(other.kind === 'conv' ? 1 : -1),
    );
  const [rows, width] = weightOf(layer)!.shape;
  return inputs.includes(width) && !inputs.includes(rows);
}

/** A lone vector is a PReLU if it is named like an activation, or if its model has other norms and it is not named like one. */
function isSlope(layer: Layer, layers: readonly Layer[]): boolean {
  if (/norm|^ln|rms|scale/i.test(lastPart(layer))) return false;
  return (
    /relu|act|slope/i.test(lastPart(layer)) ||
    layers.some(({ kind }) => ['conv', 'batchNorm', 'layerNorm'].includes(kind))
  );
}

/** Tells embeddings from dense layers, and PReLU from RMSNorm. PyTorch calls all their parameters "weight". */
export function settleKinds(layers: readonly Layer[], { issues, source, ordered }: Circumstances): Layer[] {
  let leading = ordered;
  return layers.map((layer) => {
    const undecided = source === 'pytorch' && layer.kind === 'linear' && !layer.members.has('bias');
    const embeds = undecided && isEmbedding(layer, layers, leading);
    leading &&= embeds || layer.kind === 'loose';
    if (undecided) {
      const message = embeds
        ? 'taken for an embedding, not a dense layer without a bias'
        : 'taken for a dense layer without a bias, not an embedding';
      issues.add('ambiguous', message, nameOf(layer));
    }
    if (layer.kind !== 'scale' || source !== 'pytorch') return embeds ? { ...layer, kind: 'embedding' } : layer;
    const single = weightOf(layer)!.shape[0] === 1;
    const slope = single || isSlope(layer, layers);
    if (!single)
      issues.add(
        'ambiguous',
        slope ? 'taken for a PReLU, not an RMSNorm' : 'taken for an RMSNorm, not a PReLU',
        nameOf(layer),
      );
    return slope ? { ...layer, kind: 'prelu' } : layer;
  });
}

/** MindSpore stores a 1-D convolution as a 2-D one of height 1. */
export function settleRanks(layers: readonly Layer[], { issues, source }: Circumstances): Layer[] {
  const kernelOf = (layer: Layer): readonly number[] =>
    layer.kind === 'conv' ? (weightOf(layer)?.shape.slice(2) ?? []) : [];
  const kernels = layers.map(kernelOf).filter((kernel) => kernel.length === 2);
  const hasImages = kernels.some(([height]) => height! > 1);
  const hasRows = kernels.some(([height, width]) => height === 1 && width! > 1);
  return layers.map((layer) => {
    const [height, width, ...more] = kernelOf(layer);
    if (source !== 'mindspore' || height !== 1 || width === undefined || more.length > 0) return layer;
    // A 1 × k kernel beside a k × 1 one is half of a factorised 2-D convolution.
    const is1d =
      width === 1 ? hasRows && !hasImages : !kernels.some((kernel) => kernel[0] === width && kernel[1] === 1);
    const guess = is1d ? '1-D convolution, not a 2-D one of height 1' : '2-D convolution, not a 1-D one';
    if (hasRows || !hasImages) issues.add('ambiguous', `taken for a ${guess}`, nameOf(layer));
    if (!is1d) return layer;
    const { name, value } = layer.members.get('weight')!;
    return {
      ...layer,
      members: new Map(layer.members).set('weight', {
        name,
        value: value.apply({ reshape: value.shape.toSpliced(2, 1) }),
      }),
    };
  });
}
