// Compares two configs setting by setting, across frameworks.
import { andMore } from '../../src/collections';
import type { Config, Value } from '../../src/configs/config';
import type { Account, AccountEntry, Check, Comparison, ConfigRow, Finding, Side } from '../model/result';
import { leftOut, unchecked } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { coverageOf } from '../verdict/summary';
import { checklist } from './checklist';
import { Lookup, read } from './lookup';
import { MODEL_SETTINGS } from './model-settings';
import { shown } from './shown';
import { TRAINING_SETTINGS } from './training-settings';

const SETTINGS = [...MODEL_SETTINGS, ...TRAINING_SETTINGS];
/** Settings that only decide whether others count. */
const HIDDEN = ['decays'];
/** Their values are names on different machines, or mean something else in each framework, so a difference is only listed. */
const LISTED = ['data', 'legacy model', 'most positions', 'data split'];
/** Keys outside the table that cannot change the numbers. */
const INCIDENTAL =
  /path|dir|file|name|save|load|log|print|eval|profil|tensorboard|wandb|rank|port|addr|node|nproc|worker|cache|version|device|memory|timer|timing|checkpoint|ckpt|overlap|fusion|backend|recompute|parallel|world_size|architectures|exit|token_id|runner_wrapper\.type|torch_dtype/i;
/** Keys that say how the data is made. Each framework has its own, so only comparing the data sets can judge them. */
const OF_DATA = /tokenizer/i;
/** With fewer settings that both sides state, agreement says nothing. */
const ENOUGH = 3;

interface Reading {
  value?: Value;
  /** The keys it was read from. None if it is a default. */
  keys: string[];
  unknown: boolean;
}

function readAll(config: Config): { readings: Map<string, Reading>; unused: string[] } {
  const lookup = new Lookup(config);
  const readings = SETTINGS.map((setting): [string, Reading] => {
    Object.assign(lookup, { trail: [], unknown: false });
    const reader = setting[config.kind];
    const value = reader === undefined ? undefined : read(reader, lookup);
    return [
      setting.name,
      { value: lookup.unknown ? undefined : value, keys: [...new Set(lookup.trail)], unknown: lookup.unknown },
    ];
  });
  return { readings: new Map(readings), unused: lookup.unused() };
}

function same(x: Value, y: Value): boolean {
  const [a, b] = [x, y].map((value) =>
    [value].flat().flatMap((part) => (typeof part === 'string' ? part.toLowerCase().split(/\s*,\s*/) : part)),
  ) as [Value[], Value[]];
  return (
    a.length === b.length &&
    a.every(
      (value, at) =>
        value === b[at] || Math.abs(Number(value ?? NaN) - Number(b[at] ?? NaN)) <= 1e-6 * Math.abs(Number(value)),
    )
  );
}

const spelled = ({ kind, complete }: Config, key: string): string =>
  kind === 'megatron' && !complete ? key.replaceAll('_', '-') : key;

function compareSettings(a: Config, b: Config): { rows: ConfigRow[]; findings: Finding[] } {
  const [x, y] = [readAll(a), readAll(b)];
  const rows: ConfigRow[] = [];
  const add = (setting: string, own: Reading, other: Reading, harmless: boolean): void => {
    const sideOf = (config: Config, { value, keys }: Reading): ConfigRow['a'] => {
      const reader = SETTINGS.find(({ name }) => name === setting)?.[config.kind];
      const usual = typeof reader === 'string' ? /\w[\w.]*(?=[|=]|$)/.exec(reader.split('=')[0]!)?.[0] : undefined;
      return value === undefined
        ? null
        : {
            key: keys.map((key) => spelled(config, key)).join(', ') || (usual ? spelled(config, usual) : setting),
            value,
            stated: keys.length > 0,
          };
    };
    const [sideA, sideB] = [sideOf(a, own), sideOf(b, other)];
    if (sideA && sideB) {
      const differs = !same(sideA.value, sideB.value);
      if (sideA.stated || sideB.stated || (differs && !harmless))
        rows.push({ setting, a: sideA, b: sideB, status: !differs ? 'ok' : harmless ? 'harmless' : 'diverged' });
    } else if (sideA?.stated || sideB?.stated) rows.push({ setting, a: sideA, b: sideB, status: 'unpaired' });
  };
  for (const { name, needs, harmless = false } of SETTINGS) {
    const [other, wanted] = [needs ?? []].flat() as [string?, Value?];
    const holds = ({ readings }: typeof x): boolean =>
      wanted === undefined ? Boolean(readings.get(other!)!.value) : readings.get(other!)!.value === wanted;
    if (!HIDDEN.includes(name) && (other === undefined || (holds(x) && holds(y))))
      add(
        name,
        x.readings.get(name)!,
        y.readings.get(name)!,
        harmless || (LISTED.includes(name) && (a.kind !== b.kind || name === 'data')),
      );
  }
  // Two configs of one kind can also be compared on the keys that the table does not know.
  const [restA, restB] = [new Set(x.unused), new Set(y.unused)];
  for (const key of new Set([...restA, ...restB])) {
    const readingOf = (config: Config, rest: Set<string>, other: Config): Reading => {
      const absentFlag =
        a.kind === b.kind &&
        a.kind === 'megatron' &&
        !config.complete &&
        !other.complete &&
        other.values.get(key) === true &&
        !config.values.has(key);
      return {
        value: rest.has(key) ? config.values.get(key) : absentFlag ? false : undefined,
        keys: rest.has(key) ? [key] : [],
        unknown: false,
      };
    };
    const [own, other, none] = [readingOf(a, restA, b), readingOf(b, restB, a), { keys: [], unknown: false }];
    if (a.kind === b.kind) add(key, own, other, INCIDENTAL.test(key));
    else {
      if (own.value && !a.complete) add(key, own, none, true);
      if (other.value && !b.complete) add(key, none, other, true);
    }
  }
  const notes = (
    [
      [a, x, 'A'],
      [b, y, 'B'],
    ] as const
  ).flatMap(([config, { readings }, side]) => {
    const unknown = SETTINGS.filter(
      ({ name, harmless }) => readings.get(name)!.unknown && !harmless && !LISTED.includes(name),
    ).map(({ name }) => name);
    const own =
      unknown.length > 0
        ? [{ id: 'unknown-setting', message: `${side}: only running the script would tell its ${andMore(unknown)}` }]
        : [];
    return [...config.notes.map((note) => ({ id: 'config', message: `${side}: ${note}` })), ...own];
  });
  const values = ({ readings }: typeof x): Map<string, Value | undefined> =>
    new Map([...readings].map(([name, { value }]) => [name, value]));
  return { rows, findings: [...notes, ...checklist([a, b], [values(x), values(y)])] };
}

/** A setting that the other kind of file does not hold, as config.json holds no learning rate, is outside the verdict. */
function accountOf(rows: ConfigRow[]): Account {
  const keysOf = (some: ConfigRow[]): string[] => some.map(({ a, b }) => (a?.stated ? a : (b ?? a))!.key);
  const lone = rows.filter(({ status }) => status === 'unpaired');
  const isKnown = ({ setting }: ConfigRow): boolean =>
    SETTINGS.some(({ name }) => name === setting) || OF_DATA.test(setting);
  const [outside, others] = [keysOf(lone.filter(isKnown)), lone.filter((row) => !isKnown(row))];
  const unknown = keysOf(others.filter(({ setting }) => !INCIDENTAL.test(setting)));
  const harmless = keysOf([
    ...rows.filter(({ status }) => status === 'harmless'),
    ...others.filter(({ setting }) => INCIDENTAL.test(setting)),
  ]);
  const hasNames = ({ names }: AccountEntry): boolean => names.length > 0;
  return {
    checked: { setting: rows.filter(({ status }) => status === 'ok' || status === 'diverged').length },
    harmless: [
      { subject: 'setting' as const, names: harmless, message: `${andMore(harmless)} cannot change the numbers` },
    ].filter(hasNames),
    unchecked: [
      unchecked(
        'setting',
        unknown,
        `what is known agrees, but only one side has ${andMore(unknown)}, whose effect is not known`,
      ),
      leftOut('setting', outside, `the other side has no setting like ${andMore(outside)}`),
    ].filter(hasNames),
  };
}

export function compareConfigs(sides: { a: Side; b: Side }, a: Config, b: Config): Comparison {
  const { rows, findings } = compareSettings(a, b);
  const paired = rows.filter(({ status }) => status !== 'unpaired');
  const checks = paired.map((row): Check => {
    const status = row.status as Check['status'];
    return {
      step: 0,
      rank: 0,
      stage: 'config',
      a: row.a!.key,
      b: row.b!.key,
      kind: 'setting',
      slot: row.setting,
      error: Number(status !== 'ok'),
      limit: 0,
      inputError: null,
      status,
      settings: [shown(row.a), shown(row.b)],
    };
  });
  const first = checks.find(({ status }) => status === 'diverged') ?? null;
  const stated = paired.filter((row) => row.a!.stated && row.b!.stated).length;
  const unknown = findings.find(({ id }) => id === 'unknown-setting')?.message;
  const only = (side: 'a' | 'b'): string[] =>
    rows.flatMap((row) => (row.status === 'unpaired' && row[side]?.stated ? row[side].key : []));
  const account = accountOf(rows);
  if (unknown) account.unchecked.unshift(unchecked('setting', [], `what is known agrees, but in ${unknown}`));
  if (stated < ENOUGH)
    account.unchecked.unshift(unchecked('setting', [], `the configs state only ${stated} settings in common`));
  return conclude({
    account,
    first,
    findings,
    coverage: coverageOf(paired.length, only('a'), only('b')),
    config: rows,
    stages: { config: first ? 'diverged' : 'ok' },
    context: [],
    ...sides,
    checks,
  });
}
