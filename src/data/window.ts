// Reads small pieces of a large file through one buffer, without holding the file open.
import { InputError } from '../errors';
import { readBytes, sizeOf } from '../formats/checkpoint';

const WINDOW_BYTES = 1 << 16;

export class FileWindow {
  readonly size: number;
  private start = 0;
  private bytes: Buffer = Buffer.alloc(0);

  constructor(readonly file: string) {
    this.size = sizeOf(file);
  }

  /** `what` names the piece if the file ends before it does. The result stays valid. */
  read(position: number, length: number, what: string): Buffer {
    if (!(position >= 0 && length >= 0 && position + length <= this.size))
      throw new InputError(this.file, `${what}, at byte ${position}, is cut short: the file ends at ${this.size}`);
    if (position < this.start || position + length > this.start + this.bytes.length)
      [this.start, this.bytes] = [position, readBytes(this.file, position, Math.max(length, WINDOW_BYTES))];
    return this.bytes.subarray(position - this.start, position - this.start + length);
  }
}

/** For parts that follow one another: which one holds an index, and the index within it. */
export function locator(sizes: readonly number[]): {
  size: number;
  find: (index: number) => [part: number, own: number];
} {
  const starts = [0];
  for (const size of sizes) starts.push(starts.at(-1)! + size);
  const find = (index: number): [number, number] => {
    let low = 0;
    for (let high = sizes.length - 1; low < high;) {
      const middle = (low + high) >>> 1;
      if (starts[middle + 1]! > index) high = middle;
      else low = middle + 1;
    }
    return [low, index - starts[low]!];
  };
  return { size: starts.at(-1)!, find };
}

/** Keeps the result for the last key. */
export function lastOf<T>(make: (key: number) => T): (key: number) => T {
  let last: [number, T] | undefined;
  return (key) => (last?.[0] === key ? last : (last = [key, make(key)]))[1];
}
