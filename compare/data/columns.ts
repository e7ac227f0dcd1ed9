// Pairs the columns of two data sets: by the map, by name, by the part that they play, and last by their form.
import type { Field, Schema } from '../../src/data/values';
import { elementCount } from '../../src/tensor/dtype';
import type { NameMap } from '../model/name-map';

const ROLES = [
  /^(image|img|data|pixel_?values|(image_?)?encoded|image_?raw|tokens|input_?ids|text|x|input_?0)$/,
  /^(labels?|(image_?)?class_?label|fine_?label|targets?|y|target_?0)$/,
];
/** Columns that are derived from others, or only name a sample. */
const INCIDENTAL = /mask|position|^(id|index|file_?name|path)$/i;

const plain = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, '_');
const weightOf = ({ type, shape }: Field): number =>
  type === 'bytes' ? 1000 : elementCount((shape ?? []).map((size) => (size < 0 ? 100 : size)));
const formOf = ({ type, shape }: Field): string =>
  type === 'string' ? type : type === 'bytes' || (shape && weightOf({ type, shape }) > 1) ? 'array' : 'number';

export interface Columns {
  pairs: [a: string, b: string][];
  onlyA: string[];
  onlyB: string[];
  /** Why agreement in the pairs would not be enough. */
  doubt: string | null;
}

export function pairColumns(a: Schema, b: Schema, map: NameMap): Columns {
  const [freeA, freeB, pairs] = [new Set(Object.keys(a)), new Set(Object.keys(b)), new Map<string, string>()];
  const pair = (x: string, y: string): unknown => [pairs.set(x, y), freeA.delete(x), freeB.delete(y)];
  const ignored = new Set<string>();
  for (const name of freeA) {
    const target = map.translate(name, (other) => freeB.has(other));
    if (target === null) {
      ignored.add(name);
      freeA.delete(name);
    } else if (target !== undefined) pair(name, target);
  }
  map.refuseUnused();
  const keys: ((name: string, field: Field) => string | false)[] = [
    (name) => name,
    plain,
    (name, field) =>
      ROLES.some((role) => role.test(plain(name))) &&
      `${ROLES.findIndex((role) => role.test(plain(name)))} ${field.type === 'string'}`,
    (name, field) => !INCIDENTAL.test(name) && formOf(field),
  ];
  for (const key of keys) {
    const having = (names: Set<string>, schema: Schema, wanted: string | false): string[] =>
      [...names].filter((name) => wanted && key(name, schema[name]!) === wanted);
    for (const name of [...freeA]) {
      const [own, others] = [having(freeA, a, key(name, a[name]!)), having(freeB, b, key(name, a[name]!))];
      if (own.length === 1 && others.length === 1) pair(name, others[0]!);
    }
  }
  const [lostA, lostB] = [[...freeA], [...freeB].filter((name) => !ignored.has(name))].map((names) =>
    names.filter((name) => !INCIDENTAL.test(name)),
  ) as [string[], string[]];
  const paired = [...pairs].reduce((total, [x, y]) => total + Math.max(weightOf(a[x]!), weightOf(b[y]!)), 0);
  const outweighs = (names: string[], schema: Schema): boolean =>
    names.reduce((total, name) => total + weightOf(schema[name]!), 0) > paired;
  const isDoubtful = (lostA.length > 0 && lostB.length > 0) || outweighs(lostA, a) || outweighs(lostB, b);
  return {
    pairs: Object.keys(a).flatMap((name) => (pairs.has(name) ? [[name, pairs.get(name)!] as [string, string]] : [])),
    onlyA: [...freeA, ...ignored],
    onlyB: [...freeB],
    doubt:
      pairs.size === 0
        ? 'no column has a counterpart on the other side'
        : isDoubtful
          ? `the paired columns agree, but ${[...lostA, ...lostB].slice(0, 4).join(', ')} could not be paired`
          : null,
  };
}
