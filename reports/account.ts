// Puts the account of a comparison into words.
import type { Account, AccountEntry, Comparison, Subject } from '../compare/model/result';
import { sum } from '../src/collections';
import { counted } from './headline';

const ORDER: Subject[] = [
  'parameter',
  'buffer',
  'batch tensor',
  'layer',
  'tensor',
  'column',
  'setting',
  'metric',
  'step',
  'rank',
];

const totalOf = (entries: AccountEntry[]): number => sum(entries.map(({ count, names }) => count || names.length || 1));

/** A result that an earlier release made has no account. */
type MaybeAccounted = Omit<Comparison, 'account'> & { account?: Account };

/** One line, as in "checked 8 parameters, 9 layers, 3 steps; 2 shown not to matter; 0 unchecked". */
export function accountLines({ account }: MaybeAccounted): string[] {
  if (!account) return [];
  const { checked, harmless, unchecked } = account;
  const counts = ORDER.flatMap((subject) => (checked[subject] ? counted(checked[subject], subject) : []));
  const [left, open] = [true, false].map((isLeft) =>
    totalOf(unchecked.filter(({ effect }) => (effect === 'none') === isLeft)),
  );
  const parts = [
    `checked ${counts.join(', ') || 'nothing'}`,
    harmless.length > 0 && `${totalOf(harmless)} shown not to matter`,
    left && `${left} left out`,
    `${open} unchecked`,
  ];
  return [parts.filter(Boolean).join('; ')];
}

/** What else keeps the verdict from being "aligned", beside its reason. After a divergence that is of no interest. */
export function furtherGaps({ account, first, reason }: MaybeAccounted): string[] {
  const gaps = first ? [] : (account?.unchecked ?? []);
  return gaps.flatMap(({ effect, message }) => (effect !== 'none' && message !== reason ? message : []));
}

/** Every sentence of the account, for a report that has room. */
export function accountSentences({ account }: MaybeAccounted): string[] {
  return [...(account?.unchecked ?? []), ...(account?.harmless ?? [])].map(({ message }) => message);
}
