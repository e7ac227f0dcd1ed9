// A short way through the other ranks of a large data-parallel run. If a rank has the very weights, gradients and
// updates of one that was judged in full and found to agree, its activations only need to keep to that one's limits.
import { createHash } from 'node:crypto';
import { append } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { bytesOf } from '../../src/tensor/source';
import type { Observation } from '../judge/observation';
import { estimatePair } from '../model/pair';

const OF_PARAMETER = new Set<Row['kind']>(['param', 'grad', 'applied_grad', 'update']);

/** For one step. */
export interface Screen {
  /** Of both sides' rows. */
  signature: string;
  /** For each check of an activation: its row in A, its row in B, and its limit. */
  checks: Float64Array;
}

/** Equal for rows of the same tensors in the same order, with the same values in the parameters' rows. */
function signatureOf(a: readonly Row[], b: readonly Row[]): string {
  const hash = createHash('md5');
  for (const rows of [a, b]) {
    let [names, at] = ['', 0];
    const numbers = new Float64Array(4 * rows.length);
    for (const { kind, name, slot, dtype, tensor, l2, sketch } of rows) {
      names += kind + name + slot + dtype;
      numbers[at++] = tensor;
      if (!OF_PARAMETER.has(kind)) continue;
      numbers[at++] = l2;
      numbers[at++] = sketch[0]! + 3 * sketch[27]!;
      numbers[at++] = sketch[45]! + 3 * sketch[63]!;
    }
    hash.update(names).update(bytesOf(numbers));
  }
  return hash.digest('hex');
}

/**
 * Finds all the rows of a row's tensor, such as one layer's output and the next one's input. They share a sketch here,
 * but need not on another rank. Rows of different tensors may share one too, if their values are equal.
 */
function placesIn(rows: readonly Row[]): (row: Row) => number[] {
  const places = new Map<Row['sketch'], number[]>();
  rows.forEach(({ sketch }, at) => append(places, sketch, at));
  return ({ sketch, tensor }) => places.get(sketch)?.filter((at) => rows[at]!.tensor === tensor) ?? [];
}

/** Undefined unless every check is a plain one that holds. */
export function screenOf(a: readonly Row[], b: readonly Row[], entries: readonly Observation[]): Screen | undefined {
  const [placesInA, placesInB] = [placesIn(a), placesIn(b)];
  const checks: number[] = [];
  for (const { pair, check } of entries) {
    if (check.status !== 'ok') return undefined;
    if (OF_PARAMETER.has(pair.a.kind)) continue;
    const [inA, inB] = [placesInA(pair.a), placesInB(pair.b)];
    if (inA.length === 0 || inB.length === 0 || pair.statistical || pair.detail) return undefined;
    for (let k = 0; k < Math.max(inA.length, inB.length); k++)
      checks.push(inA[k] ?? inA[0]!, inB[k] ?? inB[0]!, check.limit);
  }
  const isTrained = entries.some(({ check }) => check.kind === 'update');
  return isTrained ? { signature: signatureOf(a, b), checks: Float64Array.from(checks) } : undefined;
}

export function passes({ signature, checks }: Screen, a: readonly Row[], b: readonly Row[]): boolean {
  if (signatureOf(a, b) !== signature) return false;
  for (let at = 0; at < checks.length; at += 3)
    if (!(estimatePair(a[checks[at]!]!, b[checks[at + 1]!]!).error <= checks[at + 2]!)) return false;
  return true;
}
