// Finds the queries, keys, values, masks and rotary tables among the whole tensors of A's attention module.
import type { Row } from '../../src/run/row';
import { MASK_FILL } from '../../src/tensor/difference';
import { squeezed } from '../../src/tensor/dtype';
import { countOf } from '../model/pair';
import type { Call } from '../model/step-tree';
import { hasBiasValues } from './attention-biases';
import type { AttentionInputs, Mask } from './attention-formula';
import type { Evidence } from './evidence';
import { isNorm, ownName, valuesOf } from './site';

const ROLES = [
  /^(w_?|to_|linear_)?q(uery)?(_|$)/,
  /^(w_?|to_|linear_)?k(ey)?(_|$)/,
  /^(w_?|to_|linear_)?v(alue)?(_|$)/,
];

/** A range of the last axis. */
function columnsOf(values: ArrayLike<number>, width: number, start: number, count: number): Float64Array {
  const length = (values.length / width) * count;
  return Float64Array.from({ length }, (_, i) => values[Math.floor(i / count) * width + start + (i % count)]!);
}

/** A norm's output in the order batch, position, head, if it has the heads before the positions. */
function byPosition(values: ArrayLike<number>, { shape }: Row, length: number): ArrayLike<number> {
  if (shape.length !== 4 || shape[1] === length) return values;
  const [, heads, , size] = shape as [number, number, number, number];
  return Float64Array.from({ length: values.length }, (_, i) => {
    const [token, head] = [Math.floor(i / (heads * size)), Math.floor(i / size) % heads];
    return values[((Math.floor(token / length) * heads + head) * length + (token % length)) * size + (i % size)]!;
  });
}

function tableOf(evidence: Evidence, module: Call, length: number): AttentionInputs['table'] {
  const tables = [...module.rows.input, ...module.children.flatMap(({ rows }) => rows.output)].flatMap((row) => {
    const [values, [positions, width]] = [valuesOf(evidence, row), squeezed(row.shape).slice(-2)];
    return values && width && positions === length && row.min < row.max ? { values, width } : [];
  });
  // At position 0 every angle is 0.
  const [cos, sin] = [1, 0].map((start) =>
    tables.find(
      ({ values, width }) => values[0] === start && values[width - 1] === start && Math.abs(values[width]!) > 0,
    ),
  );
  return cos && sin && { cos: cos.values, sin: sin.values, width: cos.width };
}

/** `shape` is that of attention's result: batch, position, width. Without a width, it is that of the queries. */
export function attentionInputs(
  evidence: Evidence,
  module: Call,
  shape: readonly number[],
): AttentionInputs | undefined {
  const [batch, queryLength, given] = shape as [number, number, number?];
  const end = module.children.indexOf(evidence.entry!.call!.a);
  const layers = module.children.slice(0, end < 0 ? undefined : end).filter(({ rows }) => rows.output[0]);
  const projections = layers.filter((call) => !isNorm(call) && call.kind !== 'embedding' && call.state.has('weight'));
  const outputs = projections.map(({ rows }) => rows.output[0]!);
  const first =
    outputs[
      Math.max(
        projections.findIndex((call) => ROLES[0]!.test(ownName(call))),
        0,
      )
    ];
  const width = given ?? (first?.shape.at(-1) ?? NaN) / (outputs.length === 1 ? ROLES.length : 1);
  let parts: (ArrayLike<number> | undefined)[];
  let keyWidth: number;
  if (outputs.length === 1) {
    const [values, all] = [valuesOf(evidence, outputs[0]!), outputs[0]!.shape.at(-1)!];
    keyWidth = (all - width) / 2;
    if (!values || keyWidth < 1 || !Number.isInteger(keyWidth)) return undefined;
    parts = [0, width, width + keyWidth].map((start) => columnsOf(values, all, start, start ? keyWidth : width));
  } else if (outputs.length === ROLES.length) {
    const rows = ROLES.map(
      (role, at) => outputs[projections.findIndex((call) => role.test(ownName(call)))] ?? outputs[at]!,
    );
    keyWidth = rows[1]!.shape.at(-1)!;
    parts = rows.map((row) => valuesOf(evidence, row));
  } else return undefined;
  const keyLength = (parts[1]?.length ?? 0) / batch / keyWidth;
  const [queries, keys, values] = parts.map((part, role) => {
    const normed = layers.find((call) => isNorm(call) && ROLES[role]!.test(ownName(call)))?.rows.output[0];
    const whole = normed && countOf(normed) === part?.length ? valuesOf(evidence, normed) : undefined;
    return whole ? byPosition(whole, normed!, role ? keyLength : queryLength) : part;
  });
  if (!keys || queries?.length !== batch * queryLength * width || values?.length !== keys.length) return undefined;
  if (!Number.isInteger(keyLength) || width % keyWidth !== 0) return undefined;
  return {
    queries,
    keys,
    values,
    queryLength,
    keyLength,
    width,
    keyWidth,
    table: tableOf(evidence, module, keyLength),
  };
}

/** Each way to read the module's other inputs, and the batch, as a mask. */
export function masksOf(
  evidence: Evidence,
  module: Call,
  batch: number,
  { queryLength, keyLength }: AttentionInputs,
): Mask[] {
  const data = evidence.others?.flatMap(({ check, pair }) => (check.kind === 'batch' ? pair.a : [])) ?? [];
  return [...module.rows.input.slice(1), ...data].flatMap((row) => {
    const values = valuesOf(evidence, row);
    const isSwitch = row.min === 0 && row.max === 1;
    if (!values || row.shape.at(-1) !== keyLength || !(isSwitch || row.min < 0 || row.negInf > 0)) return [];
    // Of a position bias, only what hides a key is a mask.
    const isBias = hasBiasValues(row);
    const [first = 1, second = 1] = row.shape;
    const shapes =
      {
        2: [
          [first, 1, 1],
          [1, 1, first],
        ],
        3: [[first, 1, second]],
        4: [row.shape],
      }[row.shape.length] ?? [];
    const readings: [string, (value: number) => number][] = isSwitch
      ? [
          ['with 1 for a key that is seen', (value) => (value ? 0 : -Infinity)],
          ['with 1 for a key that is hidden', (value) => (value ? -Infinity : 0)],
          ['added to the scores as 0 and 1', (value) => value],
        ]
      : [['added to the scores', (value) => (isBias && value > -MASK_FILL ? 0 : value)]];
    return shapes
      .filter(([sequences, , queries]) => batch % sequences! === 0 && [1, queryLength].includes(queries!))
      .flatMap(([sequences, heads, queries]) =>
        readings.map(([how, read]): Mask => ({
          name: `the mask ${how}`,
          at: (sequence, head, query, key) =>
            read(
              values[
                (((sequence % sequences!) * heads! + (head % heads!)) * queries! + (query % queries!)) * keyLength + key
              ]!,
            ),
        })),
      );
  });
}
