// The rules for TF.js's layers, outside training, and for their activations.
import type { layers } from '@tensorflow/tfjs-layers';
import type tf from '../../runtime/tf';
import { add, maximum, minimum, multiply } from './arithmetic';
import { filled, type Bounded } from './bounded';
import { along, CURVES, leaky, type Curve } from './curves';
import { biased, softmax, times } from './dense';
import type { Step } from './rule';

/** Only entries whose sign is open gain from better bounds. */
export const relu: Step = (x, { tightener }) =>
  maximum(
    tightener.tighten(x, (at) => x.lower[at]! < 0 && x.upper[at]! > 0),
    filled(x, 0, x.dtype),
  );

export const following =
  (curve: Curve): Step =>
  (x, { tightener }) =>
    along(curve, tightener.tighten(x));

const capped = (x: Bounded, most: number): Bounded => minimum(x, filled(x, Math.fround(most)));

const ACTIVATIONS = new Map<unknown, Step>([
  ...Object.entries(CURVES).map(([name, curve]): [string, Step] => [name, following(curve)]),
  ['linear', (x) => x],
  ['relu', relu],
  ['relu6', (x, setting) => capped(relu(x, setting), 6)],
  [
    'hardSigmoid',
    (x, setting) => capped(relu(add(multiply(x, filled(x, Math.fround(0.2))), filled(x, 0.5)), setting), 1),
  ],
  ['softmax', (x, { tightener }) => softmax(x, tightener)],
  ['logSoftmax', (x, { tightener }) => softmax(x, tightener, true)],
]);

export const activationRule = (name: unknown): Step | undefined => ACTIVATIONS.get(name);

/** Its value now, so that bounds follow training. */
export const weightOf = (layer: layers.Layer, name: string): tf.Tensor | undefined =>
  layer.weights.find(({ originalName }) => originalName.split('/').at(-1) === name)?.read();

/** `x` times the layer's kernel, plus its bias if it has one. */
export const affine = (x: Bounded, layer: layers.Layer): Bounded =>
  biased(times(x, weightOf(layer, 'kernel')!), weightOf(layer, 'bias'));

/** A subclass inherits its class name but may compute anything, so the constructor's own name decides. */
export function layerRule(layer: layers.Layer): Step | undefined {
  const kind = layer.constructor.name;
  if (kind !== layer.getClassName()) return undefined;
  if (kind === 'Sequential') {
    const steps = (layer as unknown as { layers: layers.Layer[] }).layers.map(layerRule);
    return steps.every(Boolean) ? (x, setting) => steps.reduce((h, step) => step!(h, setting), x) : undefined;
  }
  const config = (): Record<string, unknown> => layer.getConfig();
  switch (kind) {
    case 'Dense': {
      const activation = activationRule(config().activation);
      return activation && ((x, setting) => activation(affine(x, layer), setting));
    }
    case 'Activation':
      return activationRule(config().activation);
    case 'Dropout':
      return activationRule('linear');
    case 'ELU':
      return activationRule('elu');
    case 'Softmax':
      return config().axis === 1 || config().axis === -1 ? activationRule('softmax') : undefined;
    case 'LeakyReLU':
      return following(leaky(config().alpha as number));
    case 'ReLU':
      return (x, setting) => capped(relu(x, setting), (config().maxValue as number | undefined) ?? Infinity);
  }
  return undefined;
}
