// Fusing and unfusing the matrices of one block, and reordering its heads. Each works on weights and biases alike.
import { shapeText } from '../../src/tensor/dtype';
import { Derived } from '../derived';
import type { ModelConfig } from './config';
import type { GateUpLayout, QkvLayout } from './table';

/** The rows of Q, K and V on one of `ranks` ranks. */
export function qkvRows({ heads, keyValueHeads, headSize }: ModelConfig, ranks: number): number[] {
  return [heads, keyValueHeads, keyValueHeads].map((count) => (count * headSize) / ranks);
}

export function checkRows(value: Derived, rows: number, config: ModelConfig): void {
  const { file, heads, keyValueHeads, headSize } = config;
  if (value.shape[0] !== rows)
    value.fail(
      `should have ${rows} rows: ${file} gives ${heads} heads, ${keyValueHeads} key-value heads and a head size of ${headSize}`,
    );
}

/** Views the rows as `groups` equal runs. */
const inGroups = (value: Derived, groups: number): Derived =>
  value.apply({ reshape: [groups, -1, ...value.shape.slice(1)] });
const ungrouped = (value: Derived): Derived => value.apply({ reshape: [-1, ...value.shape.slice(2)] });

function interleaved(parts: Derived[], groups: number): Derived {
  return groups === 1
    ? Derived.concatenate(parts, 0)
    : ungrouped(
        Derived.concatenate(
          parts.map((part) => inGroups(part, groups)),
          1,
        ),
      );
}

function separated(fused: Derived, rows: number[], groups: number): Derived[] {
  return groups === 1
    ? fused.split(0, rows)
    : inGroups(fused, groups)
        .split(
          1,
          rows.map((count) => count / groups),
        )
        .map(ungrouped);
}

export function fuseQkv(parts: Derived[], layout: QkvLayout, config: ModelConfig, ranks: number): Derived {
  return interleaved(parts, layout === 'grouped' ? config.keyValueHeads / ranks : 1);
}

export function unfuseQkv(fused: Derived, layout: QkvLayout, config: ModelConfig, ranks: number): Derived[] {
  const rows = qkvRows(config, ranks);
  checkRows(fused, rows[0]! + 2 * rows[1]!, config);
  return separated(fused, rows, layout === 'grouped' ? config.keyValueHeads / ranks : 1);
}

export function fuseGateUp(parts: Derived[], layout: GateUpLayout): Derived {
  const [gate, up] = parts as [Derived, Derived];
  if (gate.shape[0] !== up.shape[0])
    gate.fail(`has another number of rows than its up projection ${shapeText(up.shape)}`);
  return interleaved(parts, layout === 'alternating' ? gate.shape[0]! : 1);
}

export function unfuseGateUp(fused: Derived, layout: GateUpLayout): Derived[] {
  const half = (fused.shape[0] ?? NaN) / 2;
  return separated(fused, [half, half], layout === 'alternating' ? half : 1);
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
