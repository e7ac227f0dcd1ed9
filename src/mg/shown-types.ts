// The types of a graph's labels, where only their values can tell.
import { InputError } from '../errors';
import type { Matrix } from '../graph/matrix';
import { isInt32 } from '../runtime/integers';
import { isFloat } from '../tensor/dtype';
import type { ElementType } from './config';

/** float32 holds every whole number up to this, and only some beyond it. */
const EXACT_IN_FLOAT32 = 2 ** 24;

const isChanged = (value: number): boolean => Number.isInteger(value) && Math.fround(value) !== value;
const valuesOf = ({ data }: Matrix): Float64Array => data as Float64Array;

/** Whether it holds whole numbers, and perhaps infinities, and does not say that they are floats. */
const looksWhole = (labels: Matrix): boolean =>
  labels.dtype !== 'bool' &&
  labels.dtype !== 'float32' &&
  valuesOf(labels).every((value) => Number.isInteger(value) || Math.abs(value) === Infinity);

/** Whether float32 would change its whole numbers. With an infinity beside them, no type can hold them. */
function needsIntegers(labels: Matrix, name: 'x' | 'e', mayRound: boolean): boolean {
  const changed = looksWhole(labels) ? valuesOf(labels).find(isChanged) : undefined;
  if (changed === undefined) return false;
  if (valuesOf(labels).every(Number.isFinite)) return true;
  if (mayRound) return false;
  throw new InputError(
    name,
    `holds ${changed}, which float32 would round, and an infinity, which no integer can be; ` +
      'write a large integer for the infinity, or allow narrowing',
  );
}

/** Numbers are float32, unless float32 would change a whole one. Then all labels that can be integers are. */
export function typesShownBy(
  x: Matrix,
  e: Matrix | undefined,
  { type, narrow = false }: { type?: ElementType; narrow?: boolean },
): { nodes: ElementType; edges?: ElementType } {
  const nodesNeed = type ? type !== 'bool' && !isFloat(type) : needsIntegers(x, 'x', narrow);
  const edgesNeed = e !== undefined && needsIntegers(e, 'e', narrow);
  const typeOf = (labels: Matrix, needs: boolean): ElementType => {
    if (labels.dtype === 'bool') return 'bool';
    return needs || ((nodesNeed || edgesNeed) && looksWhole(labels) && valuesOf(labels).every(isInt32))
      ? 'int64'
      : 'float32';
  };
  return { nodes: type ?? typeOf(x, nodesNeed), edges: e && typeOf(e, edgesNeed) };
}

/** A warning, if whole numbers were taken as float32 and have grown to where it rounds them. */
export function roundingWarning(x: Matrix, result: Matrix[]): string | undefined {
  const isLarge = (value: number): boolean => Math.abs(value) >= EXACT_IN_FLOAT32 && Number.isFinite(value);
  const hasGrown = result.some((labels) => labels.dtype === 'float32' && valuesOf(labels).some(isLarge));
  if (!hasGrown || !looksWhole(x)) return undefined;
  return `the labels were taken as float32, which rounds whole numbers beyond ${EXACT_IN_FLOAT32}; for exact ones, give the type int32`;
}
