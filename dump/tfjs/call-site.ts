// Where in the user's code a layer is used.
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Layer } from './types';

const sites = new WeakMap<Layer, string>();

/** The nearest frame outside the probe, TF.js and Node, as "file:line". With `direct`, only if TF.js is not in between. */
function userFrame(direct: boolean): string | undefined {
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = 40;
  const stack = String(new Error().stack);
  Error.stackTraceLimit = limit;
  for (const [, inner, bare, line] of stack.matchAll(/^\s+at (?:async )?(?:.*? \((.+)|(.+)):(\d+):\d+\)?$/gm)) {
    const location = inner ?? bare ?? '';
    const file = location.startsWith('file:') ? fileURLToPath(location) : location;
    if (file.startsWith(__dirname) || file.startsWith('node:')) continue;
    if (!file.includes('@tensorflow')) return `${file.replace(process.cwd() + path.sep, '')}:${line}`;
    if (direct) break;
  }
  return undefined;
}

/** Notes the line that connects a layer into a model; a model's layers are later run from inside TF.js. */
export function rememberSite(layer: Layer): void {
  const site = sites.get(layer) ?? userFrame(false);
  if (site) sites.set(layer, site);
}

export function callSite(layer: Layer): string {
  return userFrame(true) ?? sites.get(layer) ?? userFrame(false) ?? '';
}
