// Draws up the account of two runs: what their ranks compared, and what concerns the runs as wholes, such as how each ended.
import { largest } from '../../src/collections';
import type { Run } from '../../src/run/reader';
import type { Account, Advice, Check, Gap } from '../model/result';
import { missingRanks, ranksLeftOut } from '../ranks/world';
import { leftOut, unchecked } from '../verdict/account';
import { Standings } from '../verdict/standings';
import { earliest } from '../verdict/summary';
import { baselineAdvice, nextStep, stepsAdvice } from './advice';
import type { RankOutcome } from './compare-rank';
import { accountOfReplay } from './replay-account';
import { mergedSettings } from './settings';

/** With more steps than this, a gap names only the first few. */
const MOST_STEPS_NAMED = 20;

export interface Compared {
  outcomes: RankOutcome[];
  /** The steps compared in detail. */
  steps: readonly number[];
  checks: readonly Check[];
  hasBaseline: boolean;
  /** Why there can be no verdict, if there cannot. */
  hindrance?: Gap;
}

function missingParts(a: Run, b: Run, steps: readonly number[]): Gap[] {
  const runs = [a, b];
  const empty = runs.find((run) => run.ranks.every((rank) => rank.steps.length + rank.metrics().steps.length === 0));
  if (empty) return [unchecked('step', [], `${empty.path} holds no complete step`)];
  const gaps = runs.flatMap((run) => missingRanks(run) ?? []).map((message) => unchecked('rank', [], message));
  const idle = runs.find((run) => run.ranks.some((rank) => !rank.steps.some((step) => steps.includes(step))));
  if (idle && steps.length > 0)
    gaps.push(unchecked('rank', [], `a rank of ${idle.path} has none of the steps that the others have in detail`));
  if (steps.length === 0 && runs.some((run) => run.ranks.some((rank) => rank.steps.length > 0)))
    gaps.push(unchecked('layer', [], 'no step was recorded in detail in both runs; record them with the same --steps'));
  if (a.manifest.mode !== b.manifest.mode) {
    const trained = a.manifest.mode === 'training' ? 'A' : 'B';
    gaps.push(unchecked('step', [], `only ${trained} trains, so only the forward pass was compared`));
  }
  return gaps;
}

/** A run that failed, or has fewer steps than the other, may have done so because of the very fault. */
function earlyEnds(a: Run, b: Run, lengths: RankOutcome['lengths'][]): Gap[] {
  return (['B', 'A'] as const).flatMap((side) => {
    const [run, other] = side === 'A' ? [a, 'B'] : [b, 'A'];
    const lacking = lengths.map((one) => one[side === 'A' ? 'onlyB' : 'onlyA']).find((steps) => steps.length > 0) ?? [];
    const { status } = run.manifest;
    const isCut = run.ranks.some(({ manifest }) => manifest.notes.some(({ code }) => code === 'probe-fault'));
    if (lacking.length === 0 && !status && !isCut) return [];
    const how = isCut
      ? `the recording of ${side} failed`
      : status
        ? `${side} ended with status ${status}`
        : `${side} ended`;
    const when = lacking.length > 0 ? ` before step ${lacking[0]}, and ${other} went on to step ${lacking.at(-1)}` : '';
    const advice = status ? `mend what stopped ${side}, and record it again` : 'run both for the same number of steps';
    const gap = unchecked(
      'step',
      lacking.slice(0, MOST_STEPS_NAMED).map(String),
      `what both ran agrees, but ${how}${when}`,
      { why: advice, commands: [] },
    );
    return { ...gap, count: lacking.length };
  });
}

/** The first check that no rule could decide, with the recording that would. */
function undecided(a: Run, b: Run, { checks, steps, hasBaseline }: Compared): Gap[] {
  const check = earliest(checks, 'doubtful');
  if (!check) return [];
  const differs = `${check.a} differs by more than rounding in step ${check.step}`;
  const gap = (why: string, next: Advice | null | undefined): Gap[] => [
    unchecked(check.kind === 'metric' ? 'step' : 'tensor', [check.a], `${differs}, but ${why}`, next ?? undefined),
  ];
  if (check.doubt === 'noise' && !hasBaseline)
    return gap('this model may magnify rounding that much', baselineAdvice(a, b));
  if (check.kind === 'grad' && check.measure === 'norm')
    return gap('in low precision noise may change its norm that much', { why: 'compare in float32', commands: [] });
  if (check.doubt === 'hidden')
    return gap('the layers after it let too little through to show whether that matters', {
      why: 'compare with trained weights, or in training',
      commands: [],
    });
  const detail = check.stage === 'weights' ? stepsAdvice(a, b, 2) : nextStep(a, b, check, steps, false);
  return gap('what could explain that was not recorded', detail);
}

/** A metric that one side lacks is left out, as a norm or a rate is often not known. Without the loss, later steps are unchecked. */
function loneMetrics(outcomes: RankOutcome[], { steps }: Compared): Gap[] {
  const names = [...new Set(outcomes.flatMap(({ uncompared }) => uncompared.lone))];
  const hasLaterSteps = outcomes.some(({ lengths }) => lengths.shared > steps.length);
  const gap = names.includes('loss') && hasLaterSteps ? unchecked : leftOut;
  return names.length > 0 ? [gap('metric', names, `only one run has ${names.join(' and ')}`)] : [];
}

export function accountOfRuns(a: Run, b: Run, compared: Compared): Account {
  const { outcomes, steps, hindrance } = compared;
  const standings = new Standings();
  for (const outcome of outcomes) standings.merge(outcome.standings);
  const account = standings.account();
  const settings = mergedSettings(outcomes.map((outcome) => outcome.settings));
  const lengths = outcomes.map((outcome) => outcome.lengths);
  // Inference has no numbers, so its steps are checked only where they are in detail.
  const counted = largest(
    outcomes.flatMap(({ summaries }) => Object.values(summaries).map((summary) => summary.steps)),
  );
  const [checkedSteps, shared] = [Math.max(counted, steps.length), largest(lengths.map((one) => one.shared))];
  Object.assign(
    account.checked,
    settings.checked && { setting: settings.checked },
    checkedSteps && { step: checkedSteps },
  );
  const unseen = shared - checkedSteps;
  const unlike = [...new Set(outcomes.flatMap(({ uncompared }) => uncompared.unlike))];
  if (unlike.length > 0)
    account.harmless.push({
      subject: 'metric',
      names: unlike,
      message: `${unlike.join(' and ')} differs, but the updates agree`,
    });
  const replay = accountOfReplay(a, b, compared.checks, outcomes[0]?.faults[0]?.causes[0]);
  account.harmless.push(...replay.harmless);
  account.unchecked = [
    ...(hindrance ? [hindrance] : []),
    ...missingParts(a, b, steps),
    ...replay.unchecked,
    ...undecided(a, b, compared),
    ...earlyEnds(a, b, lengths),
    ...account.unchecked,
    ...[a, b].flatMap((run) => ranksLeftOut(run) ?? []),
    ...loneMetrics(outcomes, compared),
    ...(unseen > 0
      ? [{ ...leftOut('step', [], `--steps leaves out ${unseen} steps, which have no loss to compare`), count: unseen }]
      : []),
  ];
  for (const { isHarmless, ...entry } of settings.differences.values()) {
    if (isHarmless) account.harmless.push(entry);
    else
      account.unchecked.push(
        unchecked('setting', entry.names, entry.message, { why: 'give both the same setting', commands: [] }),
      );
  }
  return account;
}
