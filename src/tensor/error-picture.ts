// Where in a tensor the error lies, and how its sizes are spread.
import { decodeInto } from './decode';
import { DTYPES, elementCount, squeezed } from './dtype';
import { chunksOf, type TensorSource } from './source';

const MAX_ROWS = 32;
const MAX_COLUMNS = 48;
/** The histogram's first bin is for equal elements, and its last for errors of 1 or more. */
const LEAST_EXPONENT = -10;

export interface ErrorPicture {
  /** The tensor as a matrix: an image by its last two axes, anything else by its last axis against the others. */
  axes: [rows: string, columns: string];
  sizes: [rows: number, columns: number];
  /** The largest error in each block of that matrix, over the typical size of A's elements. */
  blocks: number[][];
  /** Elements by the power of ten of the same ratio. */
  histogram: number[];
}

/** `scale` is the root mean square of A. */
export async function errorPicture(a: TensorSource, b: TensorSource, scale: number): Promise<ErrorPicture> {
  const shape = squeezed(a.shape);
  const isImage = a.shape.length === 4 && shape.length >= 2;
  const width = shape.at(-1) ?? 1;
  const height = isImage ? shape.at(-2)! : elementCount(shape) / (width || 1);
  const [rows, columns] = [Math.min(height, MAX_ROWS), Math.min(width, MAX_COLUMNS)];
  const blocks = Array.from({ length: rows }, () => Array<number>(columns).fill(0));
  const histogram = Array<number>(3 - LEAST_EXPONENT).fill(0);
  const others = chunksOf(b);
  let position = 0;
  try {
    for await (const chunk of chunksOf(a)) {
      const [x, y] = [0, 1].map(() => new Float64Array(chunk.length / DTYPES[a.dtype].bytes)) as [
        Float64Array,
        Float64Array,
      ];
      decodeInto(x, chunk, a.dtype);
      decodeInto(y, (await others.next()).value!, b.dtype);
      for (let i = 0; i < x.length; i++, position++) {
        if (x[i] === y[i] || Object.is(x[i], y[i])) {
          histogram[0]!++;
          continue;
        }
        const error = Math.min(Math.abs(x[i]! - y[i]!) / (scale || 1) || 1e9, 1e9);
        histogram[Math.min(Math.max(Math.floor(Math.log10(error)) - LEAST_EXPONENT + 2, 1), histogram.length - 1)]!++;
        const [row, column] = [
          blocks[Math.floor(((Math.floor(position / width) % height) * rows) / height)]!,
          Math.floor(((position % width) * columns) / width),
        ];
        if (error > row[column]!) row[column] = error;
      }
    }
  } finally {
    await others.return();
  }
  const axes: ErrorPicture['axes'] = isImage ? ['height', 'width'] : ['leading axes', 'last axis'];
  return {
    axes,
    sizes: [height, width],
    blocks: blocks.map((row) => row.map((error) => Number(error.toPrecision(2)))),
    histogram,
  };
}
