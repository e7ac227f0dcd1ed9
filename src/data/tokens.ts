// Finds token ids that a vocabulary does not have.
import { checkCount } from '../errors';
import { isArray, numbersOf, type Row } from './values';

/** What PyTorch and MindSpore leave out of a loss. */
const IGNORED = -100;

export class TokenCheck {
  private readonly found = new Map<string, { count: number; first: string }>();

  constructor(private readonly vocabSize: number) {
    checkCount('vocabulary size', vocabSize, 1);
  }

  /** Looks at the arrays of integers, other than masks, positions and images. */
  see(row: Row, index: number): void {
    for (const [name, value] of Object.entries(row)) {
      if (
        !isArray(value) ||
        !value.dtype.includes('int') ||
        value.shape.length > 2 ||
        /mask|position|type_ids|len$/i.test(name)
      )
        continue;
      const [ids, mayIgnore] = [numbersOf(value), /label|target/i.test(name)];
      for (let at = 0; at < ids.length; at++) {
        const id = ids[at]!;
        if ((id >= 0 && id < this.vocabSize) || (mayIgnore && id === IGNORED)) continue;
        (
          this.found.get(name) ??
          this.found.set(name, { count: 0, first: `${id} at position ${at} of sample ${index}` }).get(name)!
        ).count++;
      }
    }
  }

  get messages(): string[] {
    return [...this.found].map(
      ([name, { count, first }]) =>
        `${name} has ${count} token id${count === 1 ? '' : 's'} out of range for a vocabulary of ${this.vocabSize}; the first is ${first}`,
    );
  }
}
