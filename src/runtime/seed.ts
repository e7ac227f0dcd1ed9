// Seeded randomness for Node, and the variables that make other frameworks deterministic.
import { InputError } from '../errors';
import seedrandom from 'seedrandom';

/** The same list as in dump/python/mg_align/_seed.py. */
const DETERMINISTIC_ENVIRONMENT = {
  HCCL_DETERMINISTIC: 'true',
  ASCEND_LAUNCH_BLOCKING: '1',
  CUBLAS_WORKSPACE_CONFIG: ':4096:8',
};

export function checkSeed(seed: number): number {
  if (Number.isInteger(seed) && seed >= 0 && seed < 2 ** 32) return seed;
  throw new InputError('seed', `must be a whole number from 0 to ${2 ** 32 - 1}`);
}

/** `environment` with the variables of a seeded run. A deterministic mode that is already set is left alone. */
export function seededEnvironment(seed: number, environment: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return { ...DETERMINISTIC_ENVIRONMENT, ...environment, PYTHONHASHSEED: String(checkSeed(seed)) };
}

/**
 * Makes this process's randomness repeatable. TF.js draws the seed of every initialiser, dropout mask and shuffle from
 * Math.random, so that is what is replaced.
 */
export function seedAll(seed: number): void {
  Object.assign(process.env, seededEnvironment(seed, process.env));
  const generator = seedrandom.alea(String(seed));
  Math.random = () => generator.double();
}

/** Numbers from 0 up to 1. Without a seed they follow Math.random, and so `seedAll`. */
export function randomSource(seed?: number): () => number {
  if (seed === undefined) return () => Math.random();
  const generator = seedrandom.alea(String(checkSeed(seed)));
  return () => generator.double();
}

/** Shuffles in place. With `count`, only so many leading places are drawn. */
export function shuffle(values: Int32Array, random: () => number, count = values.length): Int32Array {
  for (let i = 0; i < count; i++) {
    const other = i + Math.floor(random() * (values.length - i));
    [values[i], values[other]] = [values[other]!, values[i]!];
  }
  return values;
}
