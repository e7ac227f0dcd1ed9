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
