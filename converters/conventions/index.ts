// The table of naming conventions, and which of them a checkpoint follows.
import type { Checkpoint, FormatName } from '../../src/formats/checkpoint';
import type { Convention, ConventionName } from '../layers';
import { mindspore } from './mindspore';
import { pytorch } from './pytorch';
import { tfjs } from './tfjs';

export const CONVENTIONS: Record<ConventionName, Convention> = { pytorch, mindspore, tfjs };

/** safetensors and npz belong to no framework. */
export const NATIVE_CONVENTIONS: Partial<Record<FormatName, ConventionName>> = {
  torch: 'pytorch',
  mindspore: 'mindspore',
  tfjs: 'tfjs',
};

export function conventionOf({ format, tensors, strings }: Checkpoint): ConventionName {
  const has = (pattern: RegExp): boolean => [...tensors.keys()].some((name) => pattern.test(name));
  const declared = strings.get('format');
  const known =
    NATIVE_CONVENTIONS[format] ?? (declared === 'pt' ? 'pytorch' : declared === 'ms' ? 'mindspore' : undefined);
  if (known) return known;
  if (has(/\/(\w+_)?kernel$|\/embeddings$/)) return 'tfjs';
  return has(/(^|\.)(moving_mean|embedding_table)$/) || (has(/\.gamma$/) && has(/\.beta$/)) ? 'mindspore' : 'pytorch';
}
