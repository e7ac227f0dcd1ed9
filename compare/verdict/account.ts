// The account of a comparison: each parameter, buffer, batch tensor, step and setting ends as checked, shown not to
// matter, or unchecked. The verdict follows from it alone, whatever kind of input was compared.
import { andMore, sum } from '../../src/collections';
import { NameMap } from '../model/name-map';
import type { Account, Advice, Gap, Subject, Verdict } from '../model/result';

export const emptyAccount = (): Account => ({ checked: {}, harmless: [], unchecked: [] });

/** Things that were not compared and could hold a fault. `message` is a whole sentence, as it may become the reason. */
export function unchecked(subject: Subject, names: string[], message: string, next?: Advice): Gap {
  return { subject, names, message, effect: 'not aligned', ...(next && { next }) };
}

/** Things that the user left out, or that lie outside what was asked. The verdict does not cover them, and says so. */
export function leftOut(subject: Subject, names: string[], message: string): Gap {
  return { subject, names, message, effect: 'none' };
}

/** So much could not be compared that even a difference would mean nothing. */
export function obstacle(subject: Subject, message: string, next?: Advice): Gap {
  return { ...unchecked(subject, [], message, next), effect: 'no verdict' };
}

export const PAIR_BY_MAP: Advice = {
  why: 'pair the names with --map FILE, a line "name in A: name in B" for each, or "name: null" to leave one out',
  commands: [],
};

/** The gap for what only one side has, and the one for those that the map leaves out. */
export function withoutCounterpart(subject: Subject, side: 'A' | 'B', names: string[], map: NameMap): Gap[] {
  const [waived, lacking] = [names.filter((name) => map.leavesOut(name)), names.filter((name) => !map.leavesOut(name))];
  return [
    unchecked(
      subject,
      lacking,
      `what is paired agrees, but ${side === 'A' ? 'B' : 'A'} lacks ${andMore(lacking)}`,
      PAIR_BY_MAP,
    ),
    leftOut(subject, waived, `--map leaves out ${andMore(waived)}`),
  ].filter((gap) => gap.names.length > 0);
}

/** The gap that keeps the verdict from being "aligned" or "diverged", if there is one. */
export function decidingGap({ checked, unchecked: gaps }: Account, hasDivergence: boolean): Gap | undefined {
  const insurmountable = gaps.find(({ effect }) => effect === 'no verdict');
  if (insurmountable ?? hasDivergence) return insurmountable;
  const isEmpty = sum(Object.values(checked)) === 0;
  return (
    gaps.find(({ effect }) => effect === 'not aligned') ??
    (isEmpty ? obstacle('tensor', 'the two sides have nothing in common to compare') : undefined)
  );
}

/** A divergence that was found stands, whatever else is unchecked. Agreement counts only if nothing that could matter is. */
export function verdictOf(account: Account, hasDivergence: boolean): Verdict {
  return decidingGap(account, hasDivergence) ? 'inconclusive' : hasDivergence ? 'diverged' : 'aligned';
}
