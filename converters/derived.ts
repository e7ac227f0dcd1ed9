// A tensor of the output, with the record of how it is made from the input's. Nothing is read until it is written.
import { InputError } from '../src/errors';
import { added } from '../src/tensor/cast';
import { elementCount, isFloat, sameShape, shapeText, type DType } from '../src/tensor/dtype';
import type { TensorSource } from '../src/tensor/source';
import { concatenated, permuted, reshaped, sliced, zeros } from '../src/tensor/views';

export type Step =
  | { transpose: true }
  | { permute: number[] }
  /** One size may be -1. */
  | { reshape: number[] }
  | { slice: { axis: number; start: number; end: number } }
  /** Adds zeros at the end of an axis until it has this size. */
  | { pad: { axis: number; size: number } };

export type Origin =
  | { from: string }
  | { from: Derived[]; concatenate: number }
  | { from: Derived[]; sum: true }
  | { zeros: { dtype: DType; shape: readonly number[] } };

export class Derived {
  private constructor(
    readonly tensor: TensorSource,
    readonly origin: Origin,
    /** Each step, with the shape before it. */
    readonly trail: readonly { step: Step; before: readonly number[] }[] = [],
  ) {}

  static of(name: string, tensor: TensorSource): Derived {
    return new Derived(tensor, { from: name });
  }

  static zeros(dtype: DType, shape: readonly number[]): Derived {
    return new Derived(zeros(dtype, shape), { zeros: { dtype, shape } });
  }

  static concatenate(parts: Derived[], given: number): Derived {
    const first = parts[0]!;
    const axis = first.axis(given);
    const odd = parts.find(
      ({ tensor, shape }) =>
        tensor.dtype !== first.tensor.dtype ||
        shape.length !== first.shape.length ||
        !sameShape(shape.with(axis, 0), first.shape.with(axis, 0)),
    );
    if (odd)
      first.fail(
        `cannot be joined along axis ${axis} with ${odd.sources.join(', ')}, which is ${odd.tensor.dtype} ${shapeText(odd.shape)}`,
      );
    return parts.length === 1
      ? first
      : new Derived(
          concatenated(
            parts.map(({ tensor }) => tensor),
            axis,
          ),
          { from: parts, concatenate: axis },
        );
  }

  static sum(parts: Derived[]): Derived {
    const first = parts[0]!;
    if (parts.length === 1) return first;
    if (parts.some(({ tensor, shape }) => !isFloat(tensor.dtype) || !sameShape(shape, first.shape)))
      first.fail('can be added only to floats of its own shape');
    return new Derived(added(parts.map(({ tensor }) => tensor)), { from: parts, sum: true });
  }

  get shape(): readonly number[] {
    return this.tensor.shape;
  }

  /** The names of the input's tensors that it is made from. */
  get sources(): string[] {
    const { origin } = this;
    if ('zeros' in origin) return [];
    return typeof origin.from === 'string' ? [origin.from] : [...new Set(origin.from.flatMap((part) => part.sources))];
  }

  /** The same record for the same values in another dtype. */
  withTensor(tensor: TensorSource): Derived {
    return new Derived(tensor, this.origin, this.trail);
  }

  fail(problem: string): never {
    throw new InputError(
      this.sources.join(', ') || 'zeros',
      `${this.tensor.dtype} ${shapeText(this.shape)} ${problem}`,
    );
  }

  /** An axis may be counted from the end. */
  axis(given: number): number {
    const rank = this.shape.length;
    return given >= -rank && given < rank ? (given + rank) % rank : this.fail(`has no axis ${given}`);
  }

  private run(step: Step): TensorSource {
    const { tensor, shape } = this;
    if ('transpose' in step)
      return shape.length === 2 ? permuted(tensor, [1, 0]) : this.fail('is no matrix; use permute');
    if ('permute' in step) {
      const axes = step.permute.map((axis) => this.axis(axis));
      if (axes.length !== shape.length || new Set(axes).size !== axes.length)
        this.fail(`cannot be permuted by ${shapeText(step.permute)}`);
      return axes.every((axis, index) => axis === index) ? tensor : permuted(tensor, axes);
    }
    if ('reshape' in step) {
      const known = elementCount(step.reshape.filter((size) => size !== -1));
      const sizes = step.reshape.map((size, index) =>
        index === step.reshape.indexOf(-1) ? elementCount(shape) / known : size,
      );
      const fits =
        sizes.every((size) => Number.isInteger(size) && size >= 0) && elementCount(sizes) === elementCount(shape);
      if (!fits) this.fail(`cannot be reshaped to ${shapeText(step.reshape)}`);
      return sameShape(sizes, shape) ? tensor : reshaped(tensor, sizes);
    }
    const axis = this.axis(('slice' in step ? step.slice : step.pad).axis);
    const size = shape[axis]!;
    if ('slice' in step) {
      const { start, end } = step.slice;
      if (!(Number.isInteger(start) && Number.isInteger(end) && 0 <= start && start <= end && end <= size))
        this.fail(`has no part ${start} to ${end} on axis ${axis}`);
      return end - start === size ? tensor : sliced(tensor, axis, start, end);
    }
    if (step.pad.size < size) this.fail(`is already longer than ${step.pad.size} on axis ${axis}`);
    return step.pad.size === size
      ? tensor
      : concatenated([tensor, zeros(tensor.dtype, shape.with(axis, step.pad.size - size))], axis);
  }

  /** A step that changes nothing is not recorded. */
  apply(...steps: Step[]): Derived {
    return steps.reduce<Derived>((current, step) => {
      const tensor = current.run(step);
      return tensor === current.tensor
        ? current
        : new Derived(tensor, current.origin, [...current.trail, { step, before: current.shape }]);
    }, this);
  }

  /** Consecutive parts along an axis, of the given sizes or so many equal ones. */
  split(given: number, sizes: number | number[]): Derived[] {
    const axis = this.axis(given);
    const length = this.shape[axis]!;
    const lengths = typeof sizes === 'number' ? Array<number>(sizes).fill(length / sizes) : sizes;
    if (!lengths.every(Number.isInteger) || lengths.reduce((a, b) => a + b, 0) !== length) {
      this.fail(
        `cannot be split along axis ${axis} into ${typeof sizes === 'number' ? `${sizes} equal parts` : shapeText(sizes)}`,
      );
    }
    let end = 0;
    return lengths.map((size) => this.apply({ slice: { axis, start: end, end: (end += size) } }));
  }

  /** The steps that take a tensor of this one's shape back to how this one was stored. Only reorderings can be undone. */
  reverseSteps(): Step[] {
    return this.trail.toReversed().map(({ step, before }): Step => {
      if ('permute' in step) return { permute: step.permute.map((_, axis) => step.permute.indexOf(axis)) };
      return 'transpose' in step ? step : { reshape: [...before] };
    });
  }
}

/** Tensors by name, in order. */
export type Entries = Map<string, Derived>;

export function place(entries: Entries, name: string, value: Derived): void {
  const other = entries.get(name);
  if (other)
    throw new InputError(
      name,
      `both ${other.sources.join(' + ') || 'zeros'} and ${value.sources.join(' + ') || 'zeros'} would get this name`,
    );
  entries.set(name, value);
}
