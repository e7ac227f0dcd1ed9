// The ways in which several weights are packed into one tensor. Each works on weights and biases alike.
import { Derived } from '../derived';

export interface Packing {
  /** The packed shape, from those of the parts. */
  shape(parts: number[][]): number[];
  pack(parts: Derived[], headSize: number): Derived;
  unpack(packed: Derived, parts: number[][], headSize: number): Derived[];
}

/** Views the rows as `groups` equal runs. */
const inGroups = (value: Derived, groups: number): Derived =>
  value.apply({ reshape: [groups, -1, ...value.shape.slice(1)] });
const ungrouped = (value: Derived): Derived => value.apply({ reshape: [-1, ...value.shape.slice(2)] });

/** The rows of each part are cut into as many runs as `groupsOf` says, and the parts take turns. */
function inTurns(groupsOf: (lastRows: number, headSize: number) => number): Packing {
  return {
    shape: (parts) => [parts.reduce((rows, part) => rows + part[0]!, 0), ...parts[0]!.slice(1)],
    pack(parts, headSize) {
      const groups = groupsOf(parts.at(-1)!.shape[0]!, headSize);
      if (groups === 1) return Derived.concatenate(parts, 0);
      const grouped = parts.map((part) => inGroups(part, groups));
      return ungrouped(Derived.concatenate(grouped, 1));
    },
    unpack(packed, parts, headSize) {
      const groups = groupsOf(parts.at(-1)![0]!, headSize);
      const rows = parts.map((part) => part[0]! / groups);
      return groups === 1 ? packed.split(0, rows) : inGroups(packed, groups).split(1, rows).map(ungrouped);
    },
  };
}

/** All rows of one part, then all of the next. */
export const BLOCKS = inTurns(() => 1);
/** For each key-value head: its query heads, its key head, its value head. */
export const GROUPED = inTurns((valueRows, headSize) => valueRows / headSize);
/** One row of each part in turn. */
export const ALTERNATING = inTurns((rows) => rows);

/**
 * All experts in one tensor. The parts come expert by expert, `perExpert` of each, and those of one are joined in
 * blocks. `transposed` makes each expert's matrix [in, out]; `flat` merges the experts' axis with the next.
 */
export function stacked(perExpert: number, { transposed = false, flat = false } = {}): Packing {
  const turn = (value: Derived): Derived => (transposed ? value.apply({ transpose: true }) : value);
  const matrixOf = (parts: number[][]): number[] => {
    const joined = BLOCKS.shape(parts.slice(0, perExpert));
    return transposed ? joined.toReversed() : joined;
  };
  const shape = (parts: number[][]): number[] => {
    const [count, [rows, columns]] = [parts.length / perExpert, matrixOf(parts) as [number, number]];
    return flat ? [count * rows, columns] : [count, rows, columns];
  };
  return {
    shape,
    pack(parts) {
      const matrices = Array.from({ length: parts.length / perExpert }, (_, expert) =>
        turn(Derived.concatenate(parts.slice(expert * perExpert, (expert + 1) * perExpert), 0)),
      );
      return Derived.concatenate(matrices, 0).apply({ reshape: shape(parts.map((part) => [...part.shape])) });
    },
    unpack: (packed, parts) =>
      packed
        .apply({ reshape: [-1, matrixOf(parts)[1]!] })
        .split(0, parts.length / perExpert)
        .flatMap((matrix) => turn(matrix).split(0, perExpert)),
  };
}

/** Within each head, takes rows from halves (j pairs with j + d/2) to neighbouring pairs, or back. */
export function rotated(value: Derived, headSize: number, to: 'pairs' | 'halves'): Derived {
  const [, ...rest] = value.shape;
  const head = to === 'pairs' ? [2, headSize / 2] : [headSize / 2, 2];
  return value.apply(
    { reshape: [-1, ...head, ...rest] },
    { permute: [0, 2, 1, ...rest.map((_, axis) => axis + 3)] },
    { reshape: [...value.shape] },
  );
}
