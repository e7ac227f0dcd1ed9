// Collects the weights that a program's functions use, under names that depend only on the program.
import type { layers, LayerVariable } from '@tensorflow/tfjs-layers';
import { kindOf, type KindName } from '../../frameworks/layer-kinds';
import type { Uses } from '../../runtime/engine';
import type tf from '../../runtime/tf';

export interface Weight {
  /** Such as "dense_2/kernel": the second function called dense that has weights. */
  name: string;
  variable: tf.Variable;
  /** Of the layer that holds it. */
  kind?: KindName;
  /** Whether it was made for this model alone, and so is disposed with it. */
  owned: boolean;
}

const variableOf = (weight: LayerVariable): tf.Variable => weight.read() as tf.Variable;

/** Any layer with just a matrix called "kernel" and a bias is a dense one, as it is to mg-convert. */
export function kindOfLayer(layer: layers.Layer): KindName | undefined {
  const [only, ...others] = layer.weights.filter(({ originalName }) => !originalName.endsWith(`${layer.name}/bias`));
  const isDense = only?.originalName.endsWith(`${layer.name}/kernel`) && only.shape.length === 2 && others.length === 0;
  return kindOf(layer.constructor.name) ?? (isDense ? 'linear' : undefined);
}

export class Weights {
  readonly all = new Map<tf.Variable, Weight>();
  readonly layers = new Set<layers.Layer>();
  private readonly counts = new Map<string, number>();

  private numbered(name: string): string {
    this.counts.set(name, (this.counts.get(name) ?? 0) + 1);
    return `${name}_${this.counts.get(name)}`;
  }

  /** Takes in what one function used. Returns its variables that belong to no layer, by name. */
  add(functionName: string, uses: Uses, owned: boolean): Map<string, tf.Variable> {
    const holders = [...uses.layers].filter((layer) => !('layers' in layer) && layer.weights.length > 0);
    const held = new Set(holders.flatMap((layer) => layer.weights.map(variableOf)));
    const loose = [...uses.variables].filter((variable) => !held.has(variable));
    if ([...held, ...loose].some((variable) => !this.all.has(variable))) {
      const prefix = this.numbered(functionName.replace(/\W/g, '_'));
      const note = (name: string, variable: tf.Variable, kind?: KindName): void => {
        if (!this.all.has(variable)) this.all.set(variable, { name, variable, kind, owned });
      };
      for (const layer of holders) {
        this.layers.add(layer);
        // A layer that was frozen before it was built does not pass that on to its weights.
        if (!layer.trainable) for (const weight of layer.weights) weight.trainable = false;
        const path =
          holders.length > 1 || loose.length > 0
            ? this.numbered(`${prefix}/${layer.constructor.name.toLowerCase()}`)
            : prefix;
        for (const weight of layer.weights)
          note(`${path}/${weight.originalName.split(`${layer.name}/`).at(-1)}`, variableOf(weight), kindOfLayer(layer));
      }
      // TF.js numbers the variables that were given no name, in the order they are made.
      for (const variable of loose)
        note(/^\d+$/.test(variable.name) ? this.numbered(`${prefix}/weight`) : `${prefix}/${variable.name}`, variable);
    }
    return new Map(loose.map((variable) => [this.all.get(variable)!.name.replace(/^.*?\//, ''), variable]));
  }
}
