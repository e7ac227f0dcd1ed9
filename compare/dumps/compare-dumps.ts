// Compares two dumps of other tools, or one with a run of ours, on the layers and tensors that both have.
import { andMore } from '../../src/collections';
import type { Dump, DumpStep } from '../../src/dumps/dump';
import { TensorFiles } from '../../src/dumps/tensor-files';
import { kindOf } from '../../src/frameworks/layer-kinds';
import type { Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { diagnose } from '../causes/index';
import { Ledger } from '../judge/ledger';
import type { Observation } from '../judge/observation';
import { measureKept } from '../model/exact';
import type { CompareSettings } from '../model/options';
import { GROSS } from '../model/pair';
import type { Check, Comparison, Finding, Gap, Side } from '../model/result';
import type { Port, StepPair } from '../model/step-pair';
import { buildStepTree, type StepTree } from '../model/step-tree';
import { addNoise } from '../pairing/baseline';
import type { Past } from '../pairing/state-pairs';
import { pairStep } from '../pairing/step';
import { leftOut, obstacle, unchecked } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { CoverageCounter } from '../verdict/coverage';
import { Standings } from '../verdict/standings';
import { earliest, stagesOf, tensorFindings } from '../verdict/summary';
import { DumpJudge } from './judge';

const OPERATION = /^(Tensor|Torch|Functional|NPU|VF|Aten|Distributed|MindSpeed|Triton|Mint\w*|Jit|Primitive)\..+\.\d+$/;
const SHARED_KINDS: Row['kind'][] = ['param', 'input', 'output', 'grad_input', 'grad_output', 'grad'];

/** A dump's weights are judged as they are stored: without updates, other forms could not be followed. */
const NO_PAST: Past = { drifted: true, forms: new Map() };

export function dumpOfRun({ manifest, ranks }: Run): Dump {
  return {
    tool: 'mg-dump',
    framework: manifest.framework?.name ?? '',
    steps: new Map(ranks.map(({ rank, steps }) => [rank, [...steps]])),
    read(number, step) {
      const rank = ranks.find((one) => one.rank === number)!;
      const rows = rank.rows(step).filter((row) => SHARED_KINDS.includes(row.kind) && !row.stored);
      return Promise.resolve({ rows, layers: rank.manifest.layers, tensor: (row) => rank.tensor(step, row) });
    },
  };
}

/** Other tools see micro-batches as one pass, and may have no weights or gradients. */
function treeOf(own: DumpStep, other: DumpStep, label: string, across: boolean): StepTree {
  // How a framework builds its own Linear or LeakyReLU from operations is no concern of the other's.
  const builtin = new Set(
    own.rows.flatMap((row) =>
      across && kindOf(row.class) && kindOf(row.class) !== 'sequence' ? (row.call ?? []) : [],
    ),
  );
  const kinds = new Set(other.rows.map(({ kind }) => kind));
  const rows = own.rows
    .filter((row) => !(builtin.has(row.parent!) && OPERATION.test(row.name)))
    .filter(({ kind }) => kinds.has(kind) || kind === 'input' || kind === 'output')
    .map((row) => ({ ...row, pass: 1 }));
  return buildStepTree(rows, { layers: own.layers, optimizers: [] }, label);
}

/** Frameworks break a layer into different operations, so two count as one only if they are alike and fed alike. */
function dropUnlikeOperations({ passes, counterparts }: StepPair): void {
  for (const { calls } of passes) {
    for (const [call, { a, b, inputs, outputs }] of calls) {
      const agree = (ports: Port[]): boolean => ports.length > 0 && ports.every(({ value }) => value.error < GROSS);
      if (!OPERATION.test(a.name) && !OPERATION.test(b.name)) continue;
      if (agree(outputs) || (agree(inputs.slice(0, 2)) && a.class.toLowerCase() === b.class.toLowerCase())) continue;
      calls.delete(call);
      counterparts.delete(call);
    }
  }
}

/** Two dumps of one step each go together whatever their numbers, and so do two of one rank each. */
function matched<T>(a: readonly T[], b: readonly T[]): [T, T][] {
  return a.length === 1 && b.length === 1
    ? [[a[0]!, b[0]!]]
    : a.flatMap((one): [T, T][] => (b.includes(one) ? [[one, one]] : []));
}

/** Two dumps of one tool are set up alike, so one that has less has stopped early. Those of two tools overlap by chance. */
function loneStepsAndRanks(a: Dump, b: Dump): Gap[] {
  const gap = a.tool === b.tool ? unchecked : leftOut;
  const lists = [
    ['rank', [a, b].map(({ steps }) => [...steps.keys()])],
    ['step', [a, b].map(({ steps }) => [...new Set([...steps.values()].flat())])],
  ] as const;
  return lists.flatMap(([subject, [x = [], y = []]]) => {
    const shared = matched(x, y).flat();
    const lone = [...x, ...y].filter((number) => !shared.includes(number)).map(String);
    return lone.length > 0
      ? gap(subject, lone, `what both have agrees, but only one has ${subject} ${andMore(lone)}`)
      : [];
  });
}

export async function compareDumps(
  sides: { a: Side; b: Side },
  a: Dump,
  b: Dump,
  baseline: Dump | undefined,
  settings: CompareSettings,
): Promise<Comparison> {
  const layersOnly = a.tool !== b.tool;
  const across = a.framework !== b.framework;
  const derived = layersOnly && [a.tool, b.tool].includes('MindSpore Dump');
  const [coverage, steps, entries] = [new CoverageCounter(), new Set<number>(), new Map<Check, Observation>()];
  const standings = new Standings();
  const checks: Check[] = [];
  for (const [rank, otherRank] of matched([...a.steps.keys()], [...b.steps.keys()])) {
    for (const [step, otherStep] of matched(a.steps.get(rank)!, b.steps.get(otherRank)!)) {
      const files = new TensorFiles(a.tensorFolder && b.tensorFolder?.(otherRank, otherStep));
      const [x, y] = [
        await a.read(rank, step, layersOnly, files),
        await b.read(otherRank, otherStep, layersOnly, files),
      ];
      const pairs = pairStep(
        treeOf(x, y, sides.a.path, across),
        treeOf(y, x, sides.b.path, across),
        settings.map,
        NO_PAST,
      );
      if (across) dropUnlikeOperations(pairs);
      // A gradient that one tool missed is no zero.
      for (const state of pairs.state) if (!state.a.grad || !state.b.grad) state.grad = undefined;
      if (baseline?.steps.get(rank)?.includes(step))
        addNoise(pairs.all, { a: x.rows, b: y.rows }, (await baseline.read(rank, step, layersOnly)).rows);
      await measureKept(
        pairs.all,
        {
          a: (row) => x.tensor(row),
          b: (row) => y.tensor(row),
          known: (pair) => files.differenceOf(x.fileOf?.(pair.a), y.fileOf?.(pair.b)),
        },
        settings.pictures,
      );
      const ledger = new Ledger(step, rank, settings.rtol);
      new DumpJudge(ledger, derived).run(pairs);
      const own = ledger.close();
      for (const check of own) checks.push(check);
      standings.add(pairs, own, { map: settings.map, filtered: layersOnly });
      for (const entry of ledger.observations) if (entry.check.status === 'diverged') entries.set(entry.check, entry);
      coverage.add(pairs);
      steps.add(step);
    }
  }
  if (steps.size > 0) settings.map.refuseUnused();
  const first = earliest(checks, 'diverged');
  const account = standings.account();
  if (steps.size > 0) account.checked.step = steps.size;
  const empty =
    steps.size === 0 ? 'the two sides have no step and rank in common' : 'no tensor has statistics on both sides';
  const hindrance = checks.length === 0 ? obstacle('tensor', empty) : coverage.shortfall(first !== null, layersOnly);
  account.unchecked = [...(hindrance ? [hindrance] : []), ...account.unchecked, ...loneStepsAndRanks(a, b)];
  const statistical = checks.filter(({ measure }) => measure === 'statistics').length;
  const findings: Finding[] = tensorFindings(checks, true);
  if (statistical > checks.length / 2)
    findings.unshift({
      id: 'statistics',
      message:
        'only statistics were compared; they do not show reordered or transposed values, nor errors that average out',
    });
  if (derived)
    findings.push({
      id: 'partial',
      message: "MindSpore's Dump holds kernels, so only its cells' forward results were compared",
    });
  const entry = first && entries.get(first);
  const sampled = entry && !entry.pair.statistical ? entry : undefined;
  return conclude({
    account,
    first,
    causes: first
      ? diagnose({
          check: first,
          entry: sampled,
          others: [...entries.values()].filter(({ pair }) => !pair.statistical),
          rates: [],
          a: { label: 'A', framework: a.framework },
          b: { label: 'B', framework: b.framework },
        })
      : [],
    findings,
    coverage: coverage.result(),
    steps: [...steps].sort((x, y) => x - y),
    stages: stagesOf(checks, first),
    next:
      statistical > checks.length / 2
        ? { why: 'record both with mg-dump, whose fingerprints show what statistics cannot', commands: [] }
        : null,
    ...sides,
    checks,
  });
}
