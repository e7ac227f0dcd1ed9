// Enters one step of two runs or dumps into the account: its parameters, buffers, batch tensors and layers.
import { andMore, append, largest } from '../../src/collections';
import { NameMap } from '../model/name-map';
import { rms } from '../model/pair';
import type { Account, Check, Subject } from '../model/result';
import type { StepPair } from '../model/step-pair';
import { bothSidesOf, postOrder, type Call, type State, type StepTree } from '../model/step-tree';
import { emptyAccount, leftOut, PAIR_BY_MAP, unchecked } from './account';

/** A weight whose gradient is below this share of the largest one's gets only noise. */
const NOISE_SHARE = 1e-5;

/** Why something is not simply checked. `%` stands for the names. */
const REASONS = {
  otherForm: { effect: 'harmless', text: '% differs in form, but all that is computed from it agrees' },
  oneSided: { effect: 'harmless', text: 'only one side has %, but all that is computed from it agrees' },
  noise: { effect: 'harmless', text: 'only one side has %, but it has no effect on the loss' },
  mapped: { effect: 'none', text: '--map leaves out %' },
  filtered: { effect: 'none', text: '--include leaves out % on one side' },
  unused: { effect: 'not aligned', text: '% differs, and nothing that was compared is computed from it' },
  lone: { effect: 'not aligned', text: 'what is paired agrees, but % has no counterpart on the other side' },
  tracked: { effect: 'not aligned', text: 'only one side keeps the running statistics %' },
  discarded: { effect: 'not aligned', text: 'only one side computes %, and its result does not reach the loss' },
} as const;

type Reason = keyof typeof REASONS;

/** Plain data, so that a worker thread can return it. */
export interface StandingsData {
  checked: Account['checked'];
  /** By subject and name. */
  exceptions: Map<string, { subject: Subject; name: string; reason: Reason }>;
}

export interface Scope {
  map: NameMap;
  /** Whether one side may have recorded only a part. */
  filtered: boolean;
}

type Note = (subject: Subject, name: string, reason: Reason | undefined) => void;

const partsOf = (state: State): State[] => state.parts ?? [state];
const hasGradient = ({ grad }: State): boolean => grad !== undefined && grad.l2 > 0;
const gotGradient = (call: Call): boolean =>
  postOrder([call]).some(({ rows }) => rows.grad_output.some(({ l2 }) => l2 > 0));

function ownersIn(tree: StepTree): Map<State, Call> {
  const calls = tree.passes.flatMap((pass) => pass.calls);
  return new Map(calls.flatMap((call) => [...call.state.values()].map((state) => [state, call] as const)));
}

/** The standing of a parameter or a buffer that has no counterpart. `isMutual`: the other side has such parameters too. */
function reasonForLone(state: State, owner: Call | undefined, largestGradient: number, isMutual: boolean): Reason {
  if (state.isBuffer)
    return owner?.traits?.group === 'norm' && owner.rows.buffer_update.length > 0 ? 'tracked' : 'oneSided';
  // A call also stands for the layers in it that are never called, whose weights it may or may not read.
  const isOwn = [...(owner?.state ?? [])].some(([role, one]) => one === state && !role.includes('.'));
  if (largestGradient === 0) return (isMutual && owner) || (isOwn && state.value.l2 === 0) ? 'oneSided' : 'lone';
  // A frozen weight is a constant, of which the results show all that there is to show.
  if (!hasGradient(state)) return isOwn && !state.update && gotGradient(owner!) ? 'oneSided' : 'lone';
  if (state.update?.l2 === 0) return 'oneSided';
  if (rms(state.grad!) <= NOISE_SHARE * largestGradient) return 'noise';
  return isMutual ? 'oneSided' : 'lone';
}

function noteState(pairs: StepPair, harmless: ReadonlySet<string>, { map, filtered }: Scope, note: Note): void {
  const subjectOf = ({ isBuffer }: State): Subject => (isBuffer ? 'buffer' : 'parameter');
  const used = new Set(pairs.passes.flatMap(({ calls }) => [...calls.values()].flatMap(({ state }) => state)));
  for (const pair of pairs.state) {
    const isUsed = used.has(pair) || hasGradient(pair.a) || pair.a.isBuffer;
    const reason = harmless.has(pair.a.name) ? (isUsed ? 'otherForm' : 'unused') : undefined;
    for (const part of partsOf(pair.a)) note(subjectOf(part), part.name, reason);
  }
  const paired = new Set(pairs.state.flatMap(({ a, b }) => [...partsOf(a), ...partsOf(b)]));
  const sides = [pairs.a, pairs.b].map((tree) => {
    const lone = [...tree.state.values()].filter((state) => !paired.has(state));
    return { tree, lone, owners: lone.length > 0 ? ownersIn(tree) : new Map<State, Call>() };
  });
  const isMutual = sides.every(({ lone, owners }) => lone.some((state) => !state.isBuffer && owners.has(state)));
  for (const { tree, lone, owners } of sides) {
    const largestGradient = largest([...tree.state.values()].map(({ grad }) => (grad ? rms(grad) : 0)));
    for (const state of lone) {
      const own = reasonForLone(state, owners.get(state), largestGradient, isMutual);
      note(subjectOf(state), state.name, map.leavesOut(state.name) ? 'mapped' : filtered ? 'filtered' : own);
    }
  }
}

/** An unpaired layer whose weights would be trained, if any gradient came. */
function isDiscarded(call: Call): boolean {
  const parameters = [...call.state.values()].filter(({ update }) => update);
  return parameters.length > 0 && !parameters.some(hasGradient) && !gotGradient(call);
}

function noteLayers(pairs: StepPair, harmless: ReadonlySet<string>, { map, filtered }: Scope, note: Note): void {
  for (const call of pairs.counterparts.keys())
    note('layer', call.name, harmless.has(call.name) ? 'otherForm' : undefined);
  const paired = bothSidesOf(pairs.counterparts);
  // Where the micro-batches differ, only the first is paired.
  for (const { passes } of [pairs.a, pairs.b])
    for (const call of passes.slice(0, Math.max(pairs.passes.length, 1)).flatMap(({ calls }) => calls)) {
      if (paired.has(call) || !isDiscarded(call)) continue;
      note('layer', call.name, map.leavesOut(call.name) ? 'mapped' : filtered ? 'filtered' : 'discarded');
    }
}

function noteTensors(pairs: StepPair, harmless: ReadonlySet<string>, { map }: Scope, note: Note): void {
  for (const { a, b, batch } of pairs.passes) {
    const paired = new Set(batch.flatMap((pair) => [pair.a, pair.b]));
    for (const pair of batch) note('batch tensor', pair.a.name, harmless.has(pair.a.name) ? 'otherForm' : undefined);
    for (const row of [...a.batch, ...b.batch])
      if (!paired.has(row)) note('batch tensor', `${row.name} of ${a.batch.includes(row) ? 'A' : 'B'}`, 'oneSided');
  }
  const named = new Set(pairs.named.flatMap(({ a, b }) => [a.name, b.name]));
  for (const { a } of pairs.named) note('tensor', a.name, undefined);
  for (const { name } of [...pairs.a.named, ...pairs.b.named])
    if (!named.has(name)) note('tensor', name, map.leavesOut(name) ? 'mapped' : 'lone');
}

/** Gathers the steps and ranks of a comparison. What is unchecked in any of them stays so. */
export class Standings {
  readonly data: StandingsData = { checked: {}, exceptions: new Map() };

  /** `checks` are those of the step. */
  add(pairs: StepPair, checks: readonly Check[], scope: Scope): void {
    const step: StandingsData = { checked: {}, exceptions: new Map() };
    const checked = new Map<Subject, Set<string>>();
    const note: Note = (subject, name, reason) => {
      if (reason) step.exceptions.set(`${subject} ${name}`, { subject, name, reason });
      else checked.set(subject, (checked.get(subject) ?? new Set<string>()).add(name));
    };
    const harmless = new Set(checks.filter(({ status }) => status === 'harmless').map(({ a }) => a));
    for (const noteSome of [noteState, noteLayers, noteTensors]) noteSome(pairs, harmless, scope, note);
    for (const [subject, names] of checked) step.checked[subject] = names.size;
    this.merge(step);
  }

  merge({ checked, exceptions }: StandingsData): void {
    const own = this.data;
    for (const [subject, count] of Object.entries(checked) as [Subject, number][])
      own.checked[subject] = Math.max(own.checked[subject] ?? 0, count);
    for (const [key, exception] of exceptions) {
      const known = own.exceptions.get(key);
      if (!known || REASONS[known.reason].effect !== 'not aligned') own.exceptions.set(key, exception);
    }
  }

  account(): Account {
    const account = { ...emptyAccount(), checked: { ...this.data.checked } };
    const groups = new Map<string, { subject: Subject; name: string; reason: Reason }[]>();
    for (const exception of this.data.exceptions.values())
      append(groups, `${exception.subject} ${exception.reason}`, exception);
    for (const group of groups.values()) {
      const [{ subject, reason }, names] = [group[0]!, group.map(({ name }) => name)];
      const { effect, text } = REASONS[reason];
      const message = text.replace('%', () => andMore(names));
      if (effect === 'harmless') account.harmless.push({ subject, names, message });
      else if (effect === 'none') account.unchecked.push(leftOut(subject, names, message));
      else account.unchecked.push(unchecked(subject, names, message, reason === 'unused' ? undefined : PAIR_BY_MAP));
    }
    return account;
  }
}
