// Measures two whole tensors.
import type { Row } from '../../src/run/row';
import { difference, type Difference } from '../../src/tensor/difference';
import { elementCount } from '../../src/tensor/dtype';
import { errorPicture, type ErrorPicture } from '../../src/tensor/error-picture';
import type { TensorSource } from '../../src/tensor/source';
import { refine, type Pair } from './pair';

export type Detail = Difference & { picture?: ErrorPicture };

export async function measureWhole(
  a: TensorSource,
  b: TensorSource,
  pictures: boolean | undefined,
  advance?: (elements: number) => void,
): Promise<Detail> {
  return pictured(await difference(a, b, advance), a, b, pictures);
}

async function pictured(
  detail: Difference,
  a: TensorSource,
  b: TensorSource,
  pictures: boolean | undefined,
): Promise<Detail> {
  const count = elementCount(a.shape);
  const differs = count > 1 && (detail.distance > 0 || detail.nonFiniteMismatch);
  return pictures && differs
    ? { ...detail, picture: await errorPicture(a, b, detail.a.l2 / Math.sqrt(count)) }
    : detail;
}

export interface KeptTensors {
  a(row: Row): Promise<TensorSource | undefined>;
  b(row: Row): Promise<TensorSource | undefined>;
  /** A difference that has been measured already. */
  known?(pair: Pair): Difference | undefined;
}

async function measurePair(pair: Pair, tensors: KeptTensors, pictures: boolean | undefined): Promise<Detail> {
  const known = tensors.known?.(pair);
  if (known && !pictures) return known;
  const [a, b] = [(await tensors.a(pair.a))!, (await tensors.b(pair.b))!];
  return pictured(known ?? (await difference(a, b)), a, b, pictures);
}

/** Replaces the estimates of the pairs whose tensors were kept on both sides. */
export async function measureKept(
  pairs: Pair[],
  tensors: KeptTensors,
  pictures: boolean | undefined,
  progress?: (share: number) => void,
): Promise<void> {
  const kept = pairs.filter(
    ({ a, b, mismatch }) =>
      a.file && b.file && mismatch !== 'shape' && String(a.shard?.shape) === String(b.shard?.shape),
  );
  const measured = new Map<string, Detail>();
  for (const [index, pair] of kept.entries()) {
    const key = `${pair.a.tensor} ${pair.b.tensor}`;
    if (!measured.has(key)) measured.set(key, await measurePair(pair, tensors, pictures));
    refine(pair, measured.get(key)!);
    progress?.((index + 1) / kept.length);
  }
}
