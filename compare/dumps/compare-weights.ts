// Compares a checkpoint with the weights that a run or a dump had in its first recorded step.
import { matchBest } from '../../src/align';
import { fromTensor, TensorNumbers } from '../../src/dumps/dump';
import { anyParameterRole, withoutWrappers } from '../../src/frameworks/names';
import type { Row } from '../../src/run/row';
import { Ledger } from '../judge/ledger';
import type { CompareSettings } from '../model/options';
import { byStatistics, estimatePair, hasPermutedShape } from '../model/pair';
import type { Comparison } from '../model/result';
import type { Source } from '../model/source';
import { likeness, sameCount } from '../pairing/likeness';
import { standaloneTensor } from '../tolerance/standalone';
import { obstacle, PAIR_BY_MAP, withoutCounterpart } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { coverageOf, earliest } from '../verdict/summary';
import { dumpOfRun } from './compare-dumps';

async function weightsOf({ tensors, dump, run }: Source): Promise<Row[]> {
  const [rows, numbers]: [Row[], TensorNumbers] = [[], new TensorNumbers()];
  for (const [name, tensor] of tensors?.content.tensors ?? [])
    rows.push(numbers.row({ kind: 'param', name }, await fromTensor(tensor, '')));
  const recorded = run?.ranks[0]?.steps.length ? dumpOfRun(run) : dump;
  const [[rank = 0, [step] = []] = []] = recorded?.steps ?? [];
  return step ? (await recorded!.read(rank, step, true)).rows.filter(({ kind }) => kind === 'param') : rows;
}

export async function compareWeights(a: Source, b: Source, { map, rtol }: CompareSettings): Promise<Comparison> {
  const [x, y] = [await weightsOf(a), await weightsOf(b)];
  const canonical = (name: string): string =>
    withoutWrappers(name)
      .replace('/kernel', '.weight')
      .replaceAll('/', '.')
      .replace(/[^.]+$/, anyParameterRole);
  const names = new Set(y.map(({ name }) => name));
  const told = new Map(x.map(({ name }) => [name, map.translate(name, (other) => names.has(other))]));
  const score = (p: Row, q: Row): number =>
    told.get(p.name) !== undefined
      ? 100 * Number(told.get(p.name) === q.name)
      : 10 * Number(canonical(p.name) === canonical(q.name)) + (sameCount(p, q) ? likeness(p, q) : 0);
  const pairs = matchBest(x, y, score);
  const ledger = new Ledger(1, 0, rtol);
  // Its axes are in another order than a run's rows.
  const isTfjs = [a, b].some(({ tensors }) => tensors?.content.format === 'tfjs');
  for (const [p, q] of pairs) {
    const direct = estimatePair(p, q);
    ledger.add('weights', isTfjs || hasPermutedShape(direct) ? byStatistics(direct) : direct, {
      role: 'result',
      tolerance: standaloneTensor(p.dtype, q.dtype),
    });
  }
  const checks = ledger.close();
  const first = earliest(checks, 'diverged');
  const unpaired = (rows: Row[]): string[] => {
    const paired = new Set(pairs.flat());
    return rows.flatMap((row) => (paired.has(row) ? [] : row.name));
  };
  // A checkpoint also holds buffers, so only the recorded side must be paired whole. All-equal weights are told only by name.
  const lacking = (a.tensors ? y : x).filter((row) => row.max !== row.min && unpaired([row]).length > 0);
  const gaps = withoutCounterpart(
    'parameter',
    a.tensors ? 'B' : 'A',
    lacking.map(({ name }) => name),
    map,
  );
  map.refuseUnused();
  if (checks.length === 0)
    gaps.unshift(obstacle('parameter', 'no weight has a counterpart by its name or its values', PAIR_BY_MAP));
  return conclude({
    account: { checked: { parameter: checks.length }, harmless: [], unchecked: gaps },
    first,
    findings: [{ id: 'partial', message: 'only the weights of the first recorded step were compared' }],
    coverage: coverageOf(checks.length, unpaired(x), unpaired(y)),
    a: a.side,
    b: b.side,
    checks,
  });
}
