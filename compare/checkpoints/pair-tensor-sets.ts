// Pairs the tensors of two files or folders: plain arrays by name, checkpoints by the converter's rules.
import { Derived } from '../../converters/derived';
import { makePlan } from '../../converters/plan';
import { findConfig } from '../../converters/presets/find-config';
import { targetOf } from '../../converters/target';
import { andMore } from '../../src/collections';
import { anyParameterRole, isBookkeeping, withoutWrappers } from '../../src/frameworks/names';
import type { TensorSource } from '../../src/tensor/source';
import type { NameMap } from '../model/name-map';
import type { Finding } from '../model/result';
import { isPlain, type TensorSet } from '../model/source';

export interface TensorPair {
  a: string;
  b: string;
  tensorA: TensorSource;
  /** In A's layout. */
  tensorB: TensorSource;
}

export interface TensorPairing {
  pairs: TensorPair[];
  unpairedA: string[];
  unpairedB: string[];
  /** Those of A's unpaired names that the map did not leave out. */
  lacking: string[];
  findings: Finding[];
}

/** Two single tensors go together if either file gives its own no name. */
function isNameless(...sets: TensorSet[]): boolean {
  return (
    sets.some(({ content }) => content.format === 'npy') && sets.every(({ content }) => content.tensors.size === 1)
  );
}

function pairPlain(a: TensorSet, b: TensorSet, map: NameMap): TensorPairing {
  const [namesA, free] = [[...a.content.tensors.keys()], new Set(b.content.tensors.keys())];
  const partners = new Map<string, string | null>();
  const pairBy = (find: (name: string) => string | null | undefined): void => {
    for (const name of namesA) {
      const other = partners.has(name) ? undefined : find(name);
      if (other === null || (other !== undefined && free.delete(other))) partners.set(name, other);
    }
  };
  pairBy((name) => map.translate(name, (other) => free.has(other)));
  pairBy((name) => name);
  const canonical = (name: string): string => withoutWrappers(name).replace(/[^./]+$/, anyParameterRole);
  const byCanonical = new Map([...free].map((name) => [canonical(name), name]));
  pairBy((name) => byCanonical.get(canonical(name)));
  if (isNameless(a, b)) pairBy(() => [...free][0]);
  const pairs = namesA.flatMap((name) => {
    const other = partners.get(name);
    return typeof other === 'string'
      ? { a: name, b: other, tensorA: a.content.tensors.get(name)!, tensorB: b.content.tensors.get(other)! }
      : [];
  });
  const unpairedA = namesA.filter((name) => typeof partners.get(name) !== 'string');
  return {
    pairs,
    unpairedA,
    unpairedB: [...free],
    lacking: unpairedA.filter((name) => !partners.has(name)),
    findings: [],
  };
}

/** Converts B to be like A, on paper. */
async function pairCheckpoints(a: TensorSet, b: TensorSet, map: NameMap): Promise<TensorPairing> {
  const target = { ...targetOf(a.content), path: a.path };
  const told = [...target.entries].map(([to, { sources }]) => ({
    to,
    from: map.translate(sources[0]!, (other) => b.content.tensors.has(other)),
  }));
  const rules = told.flatMap(({ to, from }) => (from ? { from, to: [to], steps: [] } : []));
  const config = findConfig([a.path, b.path]);
  const plan = await makePlan({
    input: b.path,
    shards: [b.content],
    target,
    map: { rules, label: 'map' },
    config,
    ranks: 1,
  });
  const found = new Map([...plan.outputs[0]!, ...plan.misshapen]);
  const pairing: TensorPairing = {
    pairs: [],
    unpairedA: [],
    unpairedB: [],
    lacking: [...a.content.unreadable.keys()],
    findings: [],
  };
  for (const { to, from } of told) {
    // TF.js has only the sum of a recurrent layer's two biases.
    const second = to.replace('bias_ih', 'bias_hh');
    const summed = second.includes('bias_hh') && found.get(second)?.sources.length === 0;
    if (isBookkeeping(to) || (summed && to === second)) continue;
    const own = Derived.sum((summed ? [to, second] : [to]).map((one) => target.entries.get(one)!));
    const [name, value] = [own.sources.join(' + '), from === null ? undefined : found.get(to)];
    if (value)
      pairing.pairs.push({ a: name, b: value.sources.join(' + '), tensorA: own.tensor, tensorB: value.tensor });
    else pairing.unpairedA.push(name);
    if (!value && from !== null) pairing.lacking.push(name);
  }
  for (const { kind, message, names } of plan.issues) {
    if (kind === 'surplus') pairing.unpairedB = pairing.unpairedB.concat(names);
    if (kind === 'ambiguous') pairing.findings.push({ id: 'ambiguous', message: `${andMore(names)}: ${message}` });
  }
  return pairing;
}

export async function pairTensorSets(a: TensorSet, b: TensorSet, map: NameMap): Promise<TensorPairing> {
  return (isPlain(a) && isPlain(b)) || isNameless(a, b) ? pairPlain(a, b, map) : pairCheckpoints(a, b, map);
}
