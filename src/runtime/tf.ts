// TF.js's core, complete: the layers package registers the gradients, and methods such as x.add(y) are added here
// because the core package ships them only for bundlers.
/// <reference types="@tensorflow/tfjs-core/dist/public/chained_ops/register_all_chained_ops" preserve="true" />
/// <reference types="long" preserve="true" />
import tf = require('@tensorflow/tfjs-core');

// The layers package registers its gradients over any that the program has registered, so those are put back.
const gradients = Object.values(tf).flatMap((name) => (typeof name === 'string' && tf.getGradient(name)) || []);
import '@tensorflow/tfjs-layers';
for (const gradient of gradients) if (tf.getGradient(gradient.kernelName) !== gradient) tf.registerGradient(gradient);

type Method = (this: tf.Tensor, ...rest: never[]) => unknown;

const ALIASES: Record<string, Method> = {
  asType(dtype: tf.DataType) {
    return this.cast(dtype);
  },
  reshapeAs(other: tf.Tensor) {
    return this.reshape(other.shape);
  },
  concat(others: tf.Tensor | tf.Tensor[], axis?: number) {
    return tf.concat([this, others].flat(), axis);
  },
  stack(others: tf.Tensor | tf.Tensor[], axis?: number) {
    return tf.stack([this, others].flat(), axis);
  },
  where(condition: tf.Tensor, otherwise: tf.Tensor) {
    return tf.where(condition, this, otherwise);
  },
};
for (const [name, dtype] of Object.entries({ toFloat: 'float32', toInt: 'int32', toBool: 'bool' } as const)) {
  ALIASES[name] = function () {
    return this.cast(dtype);
  };
}
for (const name of ['flatten', 'asScalar', 'as1D', 'as2D', 'as3D', 'as4D', 'as5D']) {
  ALIASES[name] = function (...shape: number[]) {
    return this.reshape(shape.length > 0 || name === 'asScalar' ? shape : [this.size]);
  };
}

const methods = tf.Tensor.prototype as unknown as Record<string, Method>;
for (const [name, method] of Object.entries(ALIASES)) methods[name] ??= method;
for (const [name, op] of Object.entries(tf)) {
  if (typeof op !== 'function' || !op.name.endsWith(tf.OP_SCOPE_SUFFIX) || name in methods) continue;
  methods[name] = function (...rest) {
    return (op as (...args: unknown[]) => unknown)(this, ...rest);
  };
}

export = tf;
