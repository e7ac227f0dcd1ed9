// Chooses where TF.js computes. Importing this registers the backends; TF.js then takes the best on first use.
import { createRequire } from 'node:module';
import '@tensorflow/tfjs-backend-cpu';
import { BackendWasm } from '@tensorflow/tfjs-backend-wasm';
import { InputError, messageOf } from '../errors';
import tf from './tf';
import { startWasm } from './wasm';

const NATIVE = { gpu: '@tensorflow/tfjs-node-gpu', native: '@tensorflow/tfjs-node' };
const BACKENDS = ['gpu', 'native', 'wasm', 'cpu'] as const;
/** Between the cpu backend's and the native ones'. */
const WASM_PRIORITY = 2;

export type BackendName = (typeof BACKENDS)[number];

/** An optional peer may be installed beside this package, or only in the folder that a global command runs in. */
function loadNative(name: keyof typeof NATIVE): boolean {
  for (const load of [__filename, `${process.cwd()}/`].map((from) => createRequire(from))) {
    try {
      load.resolve(NATIVE[name]);
    } catch {
      continue;
    }
    try {
      load(NATIVE[name]);
      return true;
    } catch (error) {
      throw new InputError(NATIVE[name], `is installed but does not load: ${messageOf(error)}`);
    }
  }
  return false;
}

/** The backend that runs now. */
export function currentBackend(): string {
  const backend = tf.backend() as { isGPUPackage?: boolean };
  return tf.getBackend() === 'tensorflow' ? (backend.isGPUPackage ? 'gpu' : 'native') : tf.getBackend();
}

/** Switches the backend, at once. The variable MG_BACKEND does the same at start. */
export function useBackend(name: BackendName): void {
  if (!BACKENDS.includes(name)) throw new InputError('backend', `"${name}" is none of ${BACKENDS.join(', ')}`);
  const isNative = name === 'gpu' || name === 'native';
  if (isNative && !tf.findBackendFactory('tensorflow') && !loadNative(name))
    throw new InputError('backend', `"${name}" needs ${NATIVE[name]}, which is not installed`);
  // All of these start synchronously.
  void tf.setBackend(isNative ? 'tensorflow' : name);
  // The cpu backend would advise against itself, though it was asked for.
  if (name === 'cpu') Object.assign(tf.backend(), { firstUse: false });
  if (currentBackend() !== name) throw new InputError('backend', `"${name}" did not start; ${currentBackend()} runs`);
}

if (!tf.engine().registry.wasm) {
  delete tf.engine().registryFactory.wasm;
  tf.registerBackend('wasm', () => new BackendWasm(startWasm()), WASM_PRIORITY);
}
if (process.env.MG_BACKEND) useBackend(process.env.MG_BACKEND as BackendName);
else {
  for (const name of ['gpu', 'native'] as const) {
    try {
      if (tf.findBackendFactory('tensorflow') ?? loadNative(name)) break;
    } catch (error) {
      process.emitWarning(`${messageOf(error)}; going on without it`);
    }
  }
}
