// Kernels that TF.js's wasm backend lacks, without which ordinary layers cannot train on it. None replaces one of TF.js's.
import type { MathBackendCPU } from '@tensorflow/tfjs-backend-cpu';
import { unsortedSegmentSum } from './segments';
import { newCpuBackend } from './stock';
import tf from './tf';

/** The gradients of convolutions, and the product that attention layers use. */
const BORROWED_FROM_CPU = [
  tf.Conv2DBackpropFilter,
  tf.DepthwiseConv2dNativeBackpropFilter,
  tf.DepthwiseConv2dNativeBackpropInput,
  tf.Einsum,
];

/** An instance of our own, which TF.js's engine never sees. */
let cpu: MathBackendCPU | undefined;

const onCpu =
  (kernelName: string): tf.KernelFunc =>
  ({ inputs, attrs }) => {
    const backend = (cpu ??= newCpuBackend());
    const copyOf = ({ shape, dtype, dataId }: tf.TensorInfo): tf.TensorInfo =>
      backend.makeTensorInfo(shape, dtype, tf.engine().readSync(dataId));
    // Einsum's inputs are a list.
    const copies = Array.isArray(inputs)
      ? (inputs.map(copyOf) as unknown as tf.NamedTensorInfoMap)
      : Object.fromEntries(Object.entries(inputs).map(([name, input]) => [name, copyOf(input!)]));
    const result = tf.getKernel(kernelName, 'cpu').kernelFunc({ inputs: copies, attrs, backend }) as tf.TensorInfo;
    const { shape, dtype } = result;
    const dataId = tf.backend().write(backend.readSync(result.dataId), shape, dtype);
    for (const copy of [...Object.values(copies), result]) backend.disposeData(copy!.dataId);
    return { dataId, shape, dtype };
  };

function fillGap(kernelName: string, kernelFunc: tf.KernelFunc): void {
  if (!tf.getKernel(kernelName, 'wasm')) tf.registerKernel({ kernelName, backendName: 'wasm', kernelFunc });
}

export function fillWasmGaps(): void {
  for (const kernelName of BORROWED_FROM_CPU) fillGap(kernelName, onCpu(kernelName));
  // The gradient of tf.gather, and so of an embedding, runs on it.
  fillGap(tf.UnsortedSegmentSum, ({ inputs, attrs }) =>
    unsortedSegmentSum(inputs.x!, inputs.segmentIds!, attrs!.numSegments as number),
  );
}
