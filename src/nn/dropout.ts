// Dropout of features. TF.js's own draws its mask number by number, which takes longer than a whole graph layer.
import type tf from '../runtime/tf';
import { dropped } from './edges';
import type { Scene } from './inputs';
import { GraphLayer, REQUIRED, type LayerOptions } from './layer';

export class Dropout extends GraphLayer<{ rate: number }> {
  protected override readonly needsEdges = false;

  constructor(options: { rate: number } & LayerOptions) {
    super(options, { rate: REQUIRED });
  }

  protected forward({ x }: Scene, { training }: { training: boolean }): tf.Tensor2D {
    return dropped(x, this.options.rate, training);
  }
}
