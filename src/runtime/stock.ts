// TF.js's cpu and wasm backends. Their packages register kernels as they load, so each is loaded only when it is needed.
import { createRequire } from 'node:module';
import type * as Cpu from '@tensorflow/tfjs-backend-cpu';
import type * as Wasm from '@tensorflow/tfjs-backend-wasm';
import { loadUnranked } from './offers';
import { startWasm } from './wasm';

const load = createRequire(__filename);

export function newCpuBackend(): Cpu.MathBackendCPU {
  const { MathBackendCPU } = loadUnranked(() => load('@tensorflow/tfjs-backend-cpu') as typeof Cpu);
  // Its first use would print advice against it, though it was asked for.
  return Object.assign<Cpu.MathBackendCPU, object>(new MathBackendCPU(), { firstUse: false });
}

export function newWasmBackend(): Wasm.BackendWasm {
  const { BackendWasm } = loadUnranked(() => load('@tensorflow/tfjs-backend-wasm') as typeof Wasm);
  return new BackendWasm(startWasm());
}
