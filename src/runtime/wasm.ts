// Starts TF.js's wasm module without waiting. Its own start is asynchronous only for the sake of browsers, and would
// put an `await` before the first use of anything here.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import type { BackendWasm } from '@tensorflow/tfjs-backend-wasm';
import { InputError } from '../errors';

export type WasmModule = BackendWasm['wasm'] & {
  HEAPU8: Uint8Array<ArrayBuffer>;
  _malloc: (bytes: number) => number;
  _free: (address: number) => void;
  cwrap: (name: string, result: string, parameters: string[]) => () => number;
};

const load = createRequire(__filename);
const FOLDER = '@tensorflow/tfjs-backend-wasm/wasm-out';

type Instantiate = (imports: WebAssembly.Imports, done: (instance: WebAssembly.Instance) => void) => unknown;

export function startWasm(): WasmModule {
  const binary = new WebAssembly.Module(fs.readFileSync(load.resolve(`${FOLDER}/tfjs-backend-wasm-simd.wasm`)));
  const instantiateWasm: Instantiate = (imports, done) => {
    const instance = new WebAssembly.Instance(binary, imports);
    done(instance);
    return instance.exports;
  };
  const settings = { instantiateWasm };
  // Emscripten fills in the object it is given. It also takes over uncaught errors, which are not its to report.
  const events = process as NodeJS.EventEmitter;
  const before = ['uncaughtException', 'unhandledRejection'].map((event) => [event, events.listeners(event)] as const);
  (load(`${FOLDER}/tfjs-backend-wasm.js`) as (module: object) => unknown)(settings);
  for (const [event, known] of before) {
    for (const listener of events.listeners(event))
      if (!known.includes(listener)) events.off(event, listener as () => void);
  }

  const module = settings as unknown as WasmModule;
  const exported = (name: string, arity: number): (() => number) =>
    module.cwrap(name, 'number', Array<string>(arity).fill('number'));
  module.tfjs = {
    init: exported('init', 0),
    initWithThreadsCount: exported('init_with_threads_count', 1),
    getThreadsCount: exported('get_threads_count', 0),
    registerTensor: exported('register_tensor', 3),
    disposeData: exported('dispose_data', 1),
    dispose: exported('dispose', 0),
  };
  // TF.js would go on to write at address 0.
  module._free(module._malloc(1));
  const allocate = module._malloc.bind(module);
  module._malloc = (bytes) => {
    const address = bytes < 2 ** 32 ? allocate(bytes) : 0;
    if (address === 0) throw new InputError('wasm backend', `has no room for ${bytes} more bytes in its 4 GiB`);
    return address;
  };
  return module;
}
