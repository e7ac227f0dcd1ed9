// Makes TF.js operations of our kernels. They have names of their own, and run on whichever backend is in use.
import tf from './tf';

export type Inputs = Record<string, tf.TensorInfo | undefined>;
type Tensors = Record<string, tf.Tensor>;

/** Given the gradient of the result, and the tensors that were saved: how to compute each input's gradient. */
type Gradients<Attributes> = (dy: tf.Tensor, saved: Tensors, attributes: Attributes) => Record<string, () => tf.Tensor>;

interface Kernel<Attributes> {
  name: `Mg${string}`;
  run: (inputs: Inputs, attributes: Attributes) => tf.TensorInfo;
  gradients: Gradients<Attributes>;
  /** The inputs that `gradients` needs, by name; "y" is the result. */
  saves?: (attributes: Attributes) => string[];
}

export type Operation<Attributes> = (inputs: Tensors, attributes: Attributes) => tf.Tensor;

export function defineKernel<Attributes>({ name, run, gradients, saves }: Kernel<Attributes>): Operation<Attributes> {
  const kernelFunc: tf.KernelFunc = ({ inputs, attrs }) => run(inputs, attrs as Attributes);
  tf.registerGradient({
    kernelName: name,
    gradFunc(dy, saved, attrs) {
      const names = saves?.(attrs as Attributes) ?? [];
      const byName = Object.fromEntries(names.map((input, index) => [input, saved[index]!]));
      return gradients(dy as tf.Tensor, byName, attrs as Attributes);
    },
  });
  return (inputs, attributes) => {
    tf.backend(); // Starts one, if this is the first operation.
    const [engine, backendName] = [tf.engine(), tf.getBackend()];
    if (!tf.getKernel(name, backendName)) tf.registerKernel({ kernelName: name, backendName, kernelFunc });
    const y = engine.runKernel<tf.Tensor>(name, inputs, attributes as tf.NamedAttrMap);
    if (saves && engine.isTapeOn()) {
      // TF.js would save clones, and on wasm a clone is a copy.
      const { saved } = engine.state.activeTape.at(-1)!;
      for (const input of saves(attributes)) saved!.push(tf.keep(share(input === 'y' ? y : inputs[input]!)));
    }
    return y;
  };
}

const shareKernel = defineKernel<object>({
  name: 'MgShare',
  run({ x }) {
    const { dataId, shape, dtype } = x!;
    tf.backend().incRef(dataId);
    return { dataId, shape, dtype };
  },
  gradients: (dy) => ({ x: () => share(dy) }),
});

/** Like `tf.clone`, but on every backend the data is shared, not copied. */
export function share<T extends tf.Tensor>(x: T): T {
  return shareKernel({ x }, {}) as T;
}
