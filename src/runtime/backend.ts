// Where TF.js computes. Importing this only offers backends: one is taken at the first operation of a program that has
// brought none of its own.
import { InputError, messageOf } from '../errors';
import { hasGpu, isInstalled, loadNative, NATIVE_PACKAGES, nodeRunsNative, type NativeName } from './native';
import { isOnlyOffered, offerBackend, startWith } from './offers';
import { newCpuBackend, newWasmBackend } from './stock';
import tf from './tf';
import { fillWasmGaps } from './wasm-gaps';

const BACKENDS = ['gpu', 'native', 'wasm', 'cpu'] as const;
/** The highest is tried first. */
const PRIORITIES = { native: -1, wasm: -2, cpu: -3, onlyByName: -4 };

export type BackendName = (typeof BACKENDS)[number];

interface NativeBackend {
  isGPUPackage?: boolean;
  isUsingGpuDevice?: boolean;
}

/** The backend that runs now. */
export function currentBackend(): string {
  const { isGPUPackage } = tf.backend() as NativeBackend;
  return tf.getBackend() === 'tensorflow' ? (isGPUPackage ? 'gpu' : 'native') : tf.getBackend();
}

/** Switches the backend, at once. The variable MG_BACKEND does the same at start. */
export function useBackend(name: BackendName): void {
  if (!BACKENDS.includes(name)) throw new InputError('backend', `"${name}" is none of ${BACKENDS.join(', ')}`);
  const isNative = name === 'gpu' || name === 'native';
  if (isNative && (isOnlyOffered('tensorflow') || !tf.findBackendFactory('tensorflow'))) loadNative(name);
  // All of these start synchronously.
  void tf.setBackend(isNative ? 'tensorflow' : name);
  // The cpu backend would advise against itself, though it was asked for.
  if (name === 'cpu') Object.assign(tf.backend(), { firstUse: false });
  if (currentBackend() !== name) throw new InputError('backend', `"${name}" did not start; ${currentBackend()} runs`);
}

/** If this throws, TF.js prints the error's stack and tries the next backend. */
function startNative(name: NativeName): tf.KernelBackend {
  const isAskedFor = tf.getBackend() === 'tensorflow';
  try {
    loadNative(name);
    const backend = tf.findBackend('tensorflow');
    if (isAskedFor || name === 'native' || (backend as NativeBackend).isUsingGpuDevice) return backend;
    throw new InputError(NATIVE_PACKAGES.gpu, 'finds no GPU that it can use, and is slower than wasm without one');
  } catch (error) {
    throw Object.assign(error as Error, { stack: messageOf(error) });
  }
}

function offerNative(): void {
  const installed = (['gpu', 'native'] as const).filter(isInstalled);
  const paying = installed.find((name) => nodeRunsNative() && (name === 'native' || hasGpu()));
  const name = paying ?? installed[0];
  if (name) offerBackend('tensorflow', () => startNative(name), paying ? PRIORITIES.native : PRIORITIES.onlyByName);
}

offerBackend('cpu', newCpuBackend, PRIORITIES.cpu);
offerBackend('wasm', newWasmBackend, PRIORITIES.wasm);
// TF.js's own start of wasm would need an `await` before the first operation.
startWith('wasm', newWasmBackend);
offerNative();
fillWasmGaps();
if (process.env.MG_BACKEND) useBackend(process.env.MG_BACKEND as BackendName);
