// Measures two whole tensors.
import { difference, type Difference } from '../src/tensor/difference';
import { elementCount } from '../src/tensor/dtype';
import { errorPicture, type ErrorPicture } from '../src/tensor/error-picture';
import type { TensorSource } from '../src/tensor/source';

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
