// TF.js's dense layer runs a fused kernel that multiplies every zero. Inside a graph model it uses our product instead.
import type { layers } from '@tensorflow/tfjs-layers';
import { combine } from './elementwise';
import { matMul } from './matmul';
import tf from './tf';

type Dense = layers.Layer &
  Record<'kernel' | 'bias', { read(): tf.Tensor } | null> & { activation: { apply(x: tf.Tensor): tf.Tensor } };

/** Changes this one layer, if it is a stock dense layer. */
export function useOurProduct(layer: layers.Layer): void {
  if (layer.getClassName() !== 'Dense' || /^class\b/.test(String(layer.constructor)) || Object.hasOwn(layer, 'call'))
    return;
  const [dense, stock] = [layer as Dense, layer.call.bind(layer)];
  layer.call = (inputs, kwargs) =>
    tf.tidy(() => {
      const [x, ...others] = [inputs].flat();
      if (x!.rank !== 2 || x!.dtype !== 'float32' || others.length > 0) return stock(inputs, kwargs);
      const product = matMul(x!, dense.kernel!.read());
      return dense.activation.apply(dense.bias ? combine(product, '+', dense.bias.read()) : product);
    });
}
