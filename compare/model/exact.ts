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
  const detail = await difference(a, b, advance);
  const count = elementCount(a.shape);
  const differs = count > 1 && (detail.distance > 0 || detail.nonFiniteMismatch);
  return pictures && differs
    ? { ...detail, picture: await errorPicture(a, b, detail.a.l2 / Math.sqrt(count)) }
    : detail;
}

type Opener = (row: Row) => Promise<TensorSource | undefined>;

/** Replaces the estimates of the pairs whose tensors were kept on both sides. */
export async function measureKept(
  pairs: Pair[],
  openA: Opener,
  openB: Opener,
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
    if (!measured.has(key))
      measured.set(key, await measureWhole((await openA(pair.a))!, (await openB(pair.b))!, pictures));
    refine(pair, measured.get(key)!);
    progress?.((index + 1) / kept.length);
  }
}
