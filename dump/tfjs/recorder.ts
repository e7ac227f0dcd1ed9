// The process's one recording, and the watch for TF.js being loaded. It stays light until that happens.
import Module from 'node:module';
import { messageOf } from '../../src/errors';
import { reportEvent, type Config } from '../config';
import type * as Hooks from './hooks';
import type * as Sessions from './session';
import type { Core, Layers } from './types';
import { warn } from './warn';

interface State {
  config?: Config;
  session?: Sessions.Session;
  watching?: true;
}

/** Shared through a global, because the script may import another copy of this package than mg-dump injected. */
const state = ((globalThis as unknown as Record<symbol, State | undefined>)[Symbol.for('mg-align.recorder')] ??= {});

const load = Module.createRequire(__filename);

export function activeConfig(): Config | undefined {
  return state.config;
}

/** The recording, unless there is none or it has failed. */
export function session(): Sessions.Session | undefined {
  if (!state.session && state.config) state.session = new (load('./session') as typeof Sessions).Session(state.config);
  return state.session?.live ? state.session : undefined;
}

export function deactivate(): void {
  state.session?.finish();
  state.config = state.session = undefined;
}

function attach(file: string, exports: unknown): void {
  const part = /[\\/]tfjs-(core|layers)[\\/]dist[\\/]tf-\1\.node\.js$/.exec(file)?.[1];
  if (!part) return;
  try {
    const hooks = load('./hooks') as typeof Hooks;
    if (part === 'core') hooks.hookCore(exports as Core, session);
    else hooks.hookLayers(exports as Layers, Module.createRequire(file)('@tensorflow/tfjs-core') as Core, session);
    if (state.config) reportEvent(state.config, 'framework');
  } catch (error) {
    warn(`cannot record this version of TF.js: ${messageOf(error)}`);
  }
}

export function activate(config: Config): void {
  state.config = config;
  if (state.watching) return;
  state.watching = true;
  process.on('exit', deactivate);
  for (const [file, module] of Object.entries(load.cache)) attach(file, module?.exports);
  // TF.js is CommonJS in Node, so `import` arrives here as well as `require`.
  const prototype = Module.prototype as Module & { load: (this: Module, file: string) => void };
  const original = prototype.load;
  prototype.load = function (file) {
    original.call(this, file);
    attach(file, this.exports);
  };
}
