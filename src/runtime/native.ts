// The optional packages that bind TF.js to libtensorflow: where they are, and whether they work and pay here.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import util from 'node:util';
import { InputError, messageOf } from '../errors';
import { loadUnranked } from './offers';

export const NATIVE_PACKAGES = { gpu: '@tensorflow/tfjs-node-gpu', native: '@tensorflow/tfjs-node' };
export type NativeName = keyof typeof NATIVE_PACKAGES;

/** An optional peer may be installed beside this package, or only in the folder that a global command runs in. */
function loaderOf(name: NativeName): NodeJS.Require | undefined {
  return [__filename, `${process.cwd()}/`]
    .map((from) => createRequire(from))
    .find((load) => {
      try {
        return load.resolve(NATIVE_PACKAGES[name]);
      } catch {
        return false;
      }
    });
}

export const isInstalled = (name: NativeName): boolean => loaderOf(name) !== undefined;

/** Both packages call this function in their operations, and Node 23 removed it. A program may have put it back. */
export const nodeRunsNative = (): boolean => 'isNullOrUndefined' in util;

/** Whether NVIDIA's driver shows a device that this process may use. Asking libtensorflow would mean loading it. */
export function hasGpu(): boolean {
  const visible = process.env.CUDA_VISIBLE_DEVICES;
  if (visible !== undefined && /^\s*(-|$)/.test(visible)) return false;
  const signs =
    process.platform === 'win32'
      ? [path.join(process.env.SystemRoot ?? 'C:\\Windows', 'System32', 'nvcuda.dll')]
      : ['/dev/nvidiactl', '/usr/lib/wsl/lib/libcuda.so.1'];
  return signs.some((file) => fs.existsSync(file));
}

/** Loading a package makes its backend the one that runs. */
export function loadNative(name: NativeName): void {
  const [load, title] = [loaderOf(name), NATIVE_PACKAGES[name]];
  if (!load) throw new InputError('backend', `"${name}" needs ${title}, which is not installed`);
  if (!nodeRunsNative())
    throw new InputError(title, 'does not run on Node 23 and later; use Node 22, or the wasm backend');
  try {
    loadUnranked(() => void load(title));
  } catch (error) {
    throw new InputError(title, `is installed but does not load: ${messageOf(error)}`);
  }
}
