// Accounts for what a replay could not give a script. A difference that the replay itself may have made is no verdict
// on the script, and a weight that was neither loaded nor found equal keeps the runs from being aligned.
import { andMore } from '../../src/collections';
import { layerOf } from '../../src/frameworks/names';
import type { ReplayEntry } from '../../src/run/manifest';
import type { Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { estimatePair } from '../model/pair';
import type { Account, Cause, Check, Gap } from '../model/result';
import { obstacle, unchecked } from '../verdict/account';
import { earliest } from '../verdict/summary';

type Side = 'a' | 'b';
type Entries = Pick<Account, 'harmless' | 'unchecked'>;

/** Up to the first difference, the two runs' inputs agree to rounding, which is at most bfloat16's. */
const SAME_INPUT = 2 ** -7;

const REPLAY_WITH_MAP = {
  why: 'record it again with mg-dump --map FILE, which has a line "name in the replayed run: name here" for each',
  commands: [],
};

const isWithin = (name: string, path: string): boolean => name === path || name.startsWith(`${path}.`);
const isState = ({ kind }: Check): boolean => kind === 'param' || kind === 'buffer';

function listed(run: Run, key: keyof ReplayEntry): string[] {
  return [...new Set(run.ranks.flatMap(({ manifest }) => manifest.replay?.[key] ?? []))];
}

function notLoaded(run: Run, side: Side, checks: readonly Check[], first: Check | null): Entries {
  const names = listed(run, 'not_loaded');
  const label = side.toUpperCase();
  const initial = checks.filter((check) => isState(check) && check.step === 1);
  const differing = new Set(initial.flatMap((check) => (check.status === 'ok' ? [] : check[side])));
  const agreeing = new Set(initial.flatMap((check) => (differing.has(check[side]) ? [] : check[side])));
  const [equal, open] = [names.filter((name) => agreeing.has(name)), names.filter((name) => !agreeing.has(name))];
  const message = `--replay could not load ${andMore(open)} into ${label}`;
  // Another shape, or a weight that one side lacks, is a difference between the models whatever was loaded.
  const explainsFirst = first && isState(first) && !first.mismatch && open.includes(first[side]);
  const gap = explainsFirst
    ? {
        ...obstacle('parameter', `${message}, so the two started from different weights`, REPLAY_WITH_MAP),
        names: open,
      }
    : unchecked('parameter', open, message, REPLAY_WITH_MAP);
  const harmless = `--replay did not load ${andMore(equal)} into ${label}, but the values agree`;
  return {
    harmless: equal.length > 0 ? [{ subject: 'parameter', names: equal, message: harmless }] : [],
    unchecked: open.length > 0 ? [gap] : [],
  };
}

/** The first inputs, in step 1, of the layers that hold weights. */
function inputsOfWeights({ ranks: [rank] }: Run): { input: Row; weights: string[] }[] {
  if (!rank?.steps.includes(1)) return [];
  const weightsOf = new Map(rank.manifest.layers.map(({ name, parameters }) => [name, Object.values(parameters)]));
  return rank
    .rows(1)
    .filter(({ kind, slot, pass, stored }) => kind === 'input' && slot === '0' && pass === 1 && !stored)
    .map((input) => ({ input, weights: weightsOf.get(input.name) ?? [] }))
    .filter(({ weights }) => weights.length > 0);
}

/** Those of `names` whose layer takes an input that, in one of the runs, several layers take side by side. */
function sideBySide(names: string[], run: Run, other: Run): string[] {
  const inputs = [run, other].map(inputsOfWeights);
  const isShared = (input: Row): boolean =>
    inputs.some((layers) => {
      const takers = layers.filter((layer) => estimatePair(input, layer.input).error <= SAME_INPUT);
      return new Set(takers.map((layer) => layer.input.name)).size > 1;
    });
  return names.filter((name) => inputs[0]!.some(({ input, weights }) => weights.includes(name) && isShared(input)));
}

/**
 * A wrong guess shows as weights that differ. Only layers side by side, such as query, key and value, can each agree
 * with the wrong partner, and then it shows in the code that combines their results, or as parts that do not make up
 * the fused layer. It never shows inside a layer.
 */
function guesses(run: Run, other: Run, side: Side, first: Check | null): Gap[] {
  const isInWeights = first?.stage === 'weights' && !first.mismatch;
  const isInCombining = first?.stage === 'forward' && (first.between !== undefined || first.mismatch === 'shape');
  if (first?.step !== 1 || !(isInWeights || isInCombining)) return [];
  const nearby = listed(run, 'guessed').filter((name) => {
    const module = layerOf(layerOf(name));
    return module === '' || isWithin(first[side], module);
  });
  if (nearby.length === 0) return [];
  const names = isInWeights ? nearby : sideBySide(nearby, run, other);
  const message = `${first[side]} differs, but --replay had only the order to go by for ${andMore(names)}`;
  return names.length > 0 ? [{ ...obstacle('parameter', message, REPLAY_WITH_MAP), names }] : [];
}

/** A program's weights do not say which takes a node and which its neighbours, so the replay may have made that swap. */
function guessedRoles(run: Run, side: Side, first: Check | null, cause: Cause | undefined): Gap[] {
  const names = listed(run, 'guessed');
  if (first?.stage !== 'forward' || cause?.id !== 'swapped-tensors' || names.length === 0) return [];
  const message = `${first[side]} would agree if its weights for a node and for the neighbours changed places, but --replay had to guess which is which`;
  return [{ ...obstacle('parameter', message, REPLAY_WITH_MAP), names }];
}

/** The batches are compared like any others, so this only says why they differ. */
function notFed(run: Run, side: Side, first: Check | null): Gap[] {
  const names = listed(run, 'not_fed');
  const message = `the replayed batches have nothing that fits ${andMore(names)}, so ${side.toUpperCase()} kept its own`;
  return names.length > 0 && first?.stage === 'data' ? [unchecked('batch tensor', names, message)] : [];
}

/** A script that was given other inputs and kept its labels has another loss, whether or not it has a fault. */
function ownLabels({ manifest }: Run, side: Side, first: Check | null): Gap[] {
  const isInLoss = first?.stage === 'loss' || (first?.kind === 'batch' && first[side].startsWith('target'));
  if (!isInLoss || !manifest.notes.some(({ code }) => code === 'replay-targets')) return [];
  const message = `the loss differs, but --replay could give ${side.toUpperCase()} only the graph, and not its labels`;
  const why = 'give both scripts the same graphs, or take the loss with tf.losses';
  return [obstacle('batch tensor', message, { why, commands: [] })];
}

/** `cause` is that of the first divergence. Heads are told by the widths of results, which no guess can change. */
export function accountOfReplay(a: Run, b: Run, checks: readonly Check[], cause?: Cause): Entries {
  const first = earliest(checks, 'diverged');
  const sides = (['b', 'a'] as const).map((side) => {
    const [run, other] = side === 'a' ? [a, b] : [b, a];
    const { harmless, unchecked: gaps } = notLoaded(run, side, checks, first);
    return {
      harmless,
      gaps: [
        ...gaps,
        ...(cause?.id === 'heads' ? [] : guesses(run, other, side, first)),
        ...guessedRoles(run, side, first, cause),
        ...notFed(run, side, first),
        ...ownLabels(run, side, first),
      ],
    };
  });
  return { harmless: sides.flatMap(({ harmless }) => harmless), unchecked: sides.flatMap(({ gaps }) => gaps) };
}
