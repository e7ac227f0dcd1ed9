// The map file of mg-convert: reading it, and writing a plan as one. docs/mg-convert.md describes it.
import * as v from 'valibot';
import { InputError } from '../src/errors';
import { parseAs } from '../src/formats/schema';
import { readYaml } from '../src/formats/yaml';
import { DTYPES, type DType } from '../src/tensor/dtype';
import type { Derived, Entries, Step } from './derived';

const MAP_VERSION = 1;
const MAX_NESTING = 8;
/** The most zeros that a rule may ask for along one axis. */
const MAX_SIZE = 2 ** 32;

/** How to make one tensor. */
export interface Recipe {
  from?: string | Recipe[];
  concatenate?: number;
  sum?: boolean;
  zeros?: { dtype: DType; shape: number[] };
  steps: Step[];
}

export interface Rule extends Recipe {
  /** Empty to drop. Several names take the parts of a split. */
  to: string[];
  split?: { axis: number; sizes?: number[] };
}

const integer = v.pipe(
  v.union([v.string(), v.number()]),
  v.transform(Number),
  v.safeInteger('is not a whole number'),
  v.maxValue(MAX_SIZE),
);
const size = v.pipe(integer, v.minValue(0));
const integers = v.array(integer);
const yes = v.pipe(
  v.unknown(),
  v.check((value) => /^(true|yes)$/i.test(String(value)), 'must be true'),
  v.transform((): true => true),
);

const STEPS = {
  transpose: yes,
  permute: integers,
  reshape: integers,
  slice: v.strictObject({ axis: integer, start: size, end: size }),
  pad: v.strictObject({ axis: integer, size }),
};
const stepFields = v.partial(v.object(STEPS)).entries;
const recipeFields = {
  ...stepFields,
  from: v.optional(v.union([v.string(), v.pipe(v.array(v.unknown()), v.minLength(1))])),
  concatenate: v.optional(integer),
  sum: v.optional(yes),
  zeros: v.optional(v.strictObject({ dtype: v.picklist(Object.keys(DTYPES) as DType[]), shape: v.array(size) })),
  steps: v.optional(v.array(v.union([v.literal('transpose'), v.strictObject(stepFields)]))),
};
const ruleFields = {
  to: v.optional(v.union([v.string(), v.array(v.string())])),
  drop: v.optional(yes),
  split: v.optional(v.union([integer, v.strictObject({ axis: integer, sizes: v.optional(v.array(size)) })])),
};
const partSchema = v.strictObject(recipeFields, 'is not a known key');
const ruleSchema = v.strictObject({ ...recipeFields, ...ruleFields }, 'is not a known key');

/** The steps among the keys of `written`, in its order. */
function stepsIn(written: object, parsed: Record<string, unknown>): Step[] {
  return Object.keys(written).flatMap((key) => (Object.hasOwn(STEPS, key) ? ({ [key]: parsed[key] } as Step) : []));
}

function parseRecipe(written: unknown, label: string, depth: number): Recipe {
  if (typeof written === 'string') return { from: written, steps: [] };
  if (depth > MAX_NESTING) throw new InputError(label, `is nested more than ${MAX_NESTING} deep`);
  const parsed = depth ? parseAs(partSchema, written, label) : parseAs(ruleSchema, written, label);
  const { from, concatenate, sum, zeros } = parsed;
  if ((from === undefined) === (zeros === undefined)) throw new InputError(label, 'needs "from", or else "zeros"');
  if (Array.isArray(from) !== ((concatenate !== undefined) !== (sum ?? false)))
    throw new InputError(label, 'a list in "from" goes with "concatenate: AXIS" or "sum: true"');
  const listed = (parsed.steps ?? []).flatMap((step, index): Step[] =>
    step === 'transpose' ? [{ transpose: true }] : stepsIn((written as { steps: object[] }).steps[index]!, step),
  );
  const parts = Array.isArray(from) ? from.map((part) => parseRecipe(part, label, depth + 1)) : from;
  return { from: parts, concatenate, sum, zeros, steps: [...stepsIn(written as object, parsed), ...listed] };
}

function parseRule(written: unknown, label: string): Rule {
  const { to = [], drop, split } = parseAs(ruleSchema, written, label);
  const recipe = parseRecipe(written, label, 0);
  const names = [to].flat();
  if ((names.length === 0) !== (drop ?? false)) throw new InputError(label, 'needs "to", or else "drop: true"');
  if (names.length > 1 !== (split !== undefined)) throw new InputError(label, 'a list in "to" goes with "split: AXIS"');
  return { ...recipe, to: names, split: typeof split === 'number' ? { axis: split } : split };
}

/** `map` is a file, or what one would hold: a list of rules, or lines of the form "from: to". */
export async function loadRules(map: string | object | undefined): Promise<{ rules: Rule[]; label: string }> {
  const label = typeof map === 'string' ? map : 'map';
  const content = typeof map === 'string' ? await readYaml(map, true) : (map ?? []);
  if (typeof content !== 'object' || content === null)
    throw new InputError(label, 'must hold "rules", or lines of the form "from: to"');
  const { version = MAP_VERSION, rules } = content as { version?: unknown; rules?: unknown };
  if (Array.isArray(rules) && Number(version) !== MAP_VERSION) {
    throw new InputError(
      label,
      `is map version ${JSON.stringify(version)}; this mg-align reads version ${MAP_VERSION}`,
    );
  }
  const renames = (): unknown[] =>
    Object.entries(content).map(([from, to]: [string, unknown]) => (to === null ? { from, drop: true } : { from, to }));
  const written: unknown[] = Array.isArray(content) ? content : Array.isArray(rules) ? rules : renames();
  return { rules: written.map((rule, index) => parseRule(rule, `${label}, rule ${index + 1}`)), label };
}

function recipeOf({ origin, trail }: Derived): Record<string, unknown> {
  const part = (one: Derived): unknown =>
    one.trail.length === 0 && 'from' in one.origin && typeof one.origin.from === 'string'
      ? one.origin.from
      : recipeOf(one);
  const from = 'from' in origin && typeof origin.from !== 'string' ? { from: origin.from.map(part) } : {};
  return { ...origin, ...from, ...(trail.length > 0 && { steps: trail.map(({ step }) => step) }) };
}

/** A map that gives exactly `outputs`, and drops the input's `unused` tensors. */
export async function formatMap(outputs: Entries, unused: readonly string[]): Promise<string> {
  const { Document, visit } = await import('yaml');
  const rules = [
    ...[...outputs].map(([to, value]) => ({ to, ...recipeOf(value) })),
    ...unused.map((from) => ({ from, drop: true })),
  ];
  const document = new Document({ version: MAP_VERSION, rules }, { aliasDuplicateObjects: false });
  visit(document, {
    Pair: (_, { key, value }) =>
      void (/^(steps|zeros)$/.test(String(key)) && Object.assign(value as object, { flow: true })),
  });
  return document.toString({ lineWidth: 0 });
}
