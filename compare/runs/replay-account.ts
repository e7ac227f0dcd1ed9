// Accounts for what a replay could not give a script. A difference that the replay itself may have made is no verdict
// on the script, and a weight that was neither loaded nor found equal keeps the runs from being aligned.
import { andMore } from '../../src/collections';
import type { ReplayEntry } from '../../src/run/manifest';
import type { Run } from '../../src/run/reader';
import type { Account, Check, Gap } from '../model/result';
import { obstacle, unchecked } from '../verdict/account';
import { earliest } from '../verdict/summary';

type Side = 'a' | 'b';
type Entries = Pick<Account, 'harmless' | 'unchecked'>;

const REPLAY_WITH_MAP = {
  why: 'record it again with mg-dump --map FILE, which has a line "name in the replayed run: name here" for each',
  commands: [],
};

const parentOf = (name: string): string => name.slice(0, Math.max(name.lastIndexOf('.'), 0));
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

/** If all agrees, a guess was right. A wrong one shows first in the module that holds the guessed layers. */
function guesses(run: Run, side: Side, first: Check | null): Gap[] {
  if (first?.step !== 1 || !(first.stage === 'forward' || (first.stage === 'weights' && !first.mismatch))) return [];
  const names = listed(run, 'guessed').filter((name) => {
    const module = parentOf(parentOf(name));
    return module === '' || isWithin(first[side], module);
  });
  const message = `${first[side]} differs, but --replay had only the order to go by for ${andMore(names)}`;
  return names.length > 0 ? [{ ...obstacle('parameter', message, REPLAY_WITH_MAP), names }] : [];
}

/** The batches are compared like any others, so this only says why they differ. */
function notFed(run: Run, side: Side, first: Check | null): Gap[] {
  const names = listed(run, 'not_fed');
  const message = `the replayed batches have nothing that fits ${andMore(names)}, so ${side.toUpperCase()} kept its own`;
  return names.length > 0 && first?.stage === 'data' ? [unchecked('batch tensor', names, message)] : [];
}

export function accountOfReplay(a: Run, b: Run, checks: readonly Check[]): Entries {
  const first = earliest(checks, 'diverged');
  const sides = (['b', 'a'] as const).map((side) => {
    const run = side === 'a' ? a : b;
    const { harmless, unchecked: gaps } = notLoaded(run, side, checks, first);
    return { harmless, gaps: [...gaps, ...guesses(run, side, first), ...notFed(run, side, first)] };
  });
  return { harmless: sides.flatMap(({ harmless }) => harmless), unchecked: sides.flatMap(({ gaps }) => gaps) };
}
