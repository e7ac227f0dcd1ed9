// The procedure that an expert follows: compare from equal weights and batches, look at what that hides, settle what is
// in doubt, and then prove each fault.
import path from 'node:path';
import type { Comparison, Finding } from '../compare/model/result';
import { ranCompiled } from '../compare/runs/settings';
import { profileOf } from '../src/frameworks/profiles';
import type { Manifest } from '../src/run/manifest';
import { BATCH_FOLDER } from '../src/run/replay';
import { proven, unproven } from './faults';
import {
  feedsPlaceholders,
  otherBatches,
  otherDropout,
  otherWeight,
  ownBatches,
  ownWeights,
  separateWeights,
} from './hidden';
import type { Laboratory } from './laboratory';
import { firstOf, manifestOf, Pairs, type Pair } from './pairs';
import { Proofs } from './proofs';
import type { Fault } from './result';

export interface Outcome {
  /** Undefined if a script recorded nothing. */
  comparison?: Comparison;
  faults: Fault[];
  findings: Finding[];
  remainder: string;
}

export class Procedure {
  private readonly faults: Fault[] = [];
  private readonly findings: Finding[] = [];
  private readonly pairs: Pairs;

  constructor(
    private readonly lab: Laboratory,
    private readonly options: { steps: number; map?: string; pictures?: boolean },
  ) {
    this.pairs = new Pairs(lab, options);
  }

  private begin(suffix: string, reasons: [string, string]): Promise<Pair | undefined> {
    const stopAfter = this.options.steps;
    return this.pairs.record(suffix, reasons, { level: 'replay', stopAfter }, { stopAfter });
  }

  private async withoutCompiler(pair: Pair): Promise<Pair> {
    const isCompiled = [pair.a, pair.b].map(manifestOf).some(ranCompiled);
    if (pair.comparison.verdict === 'aligned' || !isCompiled || !this.lab.affords(2)) return pair;
    this.pairs.eager = true;
    const eager = await this.begin('-eager', ['compiled code hides its layers, so run A eagerly', 'and B too']);
    // A difference that only the compiled code has is still the user's difference.
    this.pairs.eager = eager !== undefined && !(eager.comparison.verdict === 'aligned' && pair.comparison.first);
    if (eager && !this.pairs.eager)
      this.findings.push({ id: 'compiled-only', message: 'the scripts agree when they run eagerly' });
    else if (eager) this.findings.push({ id: 'eager', message: 'the verdict is that of the scripts run eagerly' });
    return this.pairs.eager ? eager! : pair;
  }

  /** A port that cuts its step into other micro-batches cannot take A's. */
  private async withFittingBatches(pair: Pair): Promise<Pair> {
    const isUnfed = manifestOf(pair.b).replay?.not_fed.length;
    if (!isUnfed || pair.comparison.first?.stage !== 'data') return pair;
    const reason = "A's batches do not fit B, so let B read its own";
    const own = await this.pairs.again(pair, 'b-own-batches', reason, { ownBatches: true });
    this.pairs.keepsBatches = own !== undefined;
    return own ?? pair;
  }

  /** Replay hides weights that B failed to load. It also harms a B that rightly stores them in another form. */
  private async checkOwnWeights(pair: Pair): Promise<Pair> {
    const manifest = manifestOf(pair.b);
    const { kind, differing } = ownWeights(manifest);
    if (kind === 'separate') this.findings.push(separateWeights(differing));
    const { guessed = [], not_loaded: lacking = [] } = manifest.replay ?? {};
    const isInDoubt = pair.comparison.verdict !== 'aligned' && guessed.length + lacking.length > 0;
    if (kind === 'separate' || (kind === 'same' && !isInDoubt)) return pair;
    const reason = differing[0]
      ? `B's own ${differing[0].name} is not A's, so try B with its own weights`
      : 'the pairing of some weights was a guess, so try B with its own';
    const own = await this.pairs.again(pair, 'b-own-weights', reason, {
      replay: this.pairs.keepsBatches ? undefined : path.join(pair.a, BATCH_FOLDER),
      ownBatches: undefined,
    });
    if (!own) {
      if (differing[0]) this.faults.push(unproven(otherWeight(differing[0]), 'B was not run with its own weights'));
      return pair;
    }
    const { first } = own.comparison;
    const isCured = pair.comparison.verdict === 'aligned';
    if (first?.stage !== 'weights' && !(first && isCured)) {
      this.pairs.keepsWeights = true;
      return own;
    }
    const { first: next } = pair.comparison;
    if (next?.stage === 'weights') return own;
    const proof = `with A's weights B ${isCured ? 'agrees' : next ? 'moves on to the next fault' : 'shows no further fault'}`;
    this.faults.push(proven(firstOf(own.comparison), proof));
    return pair;
  }

  /** Scripts that draw their own weights may draw their own batches too. Other ones are meant to match. */
  private async checkOwnBatches(pair: Pair, replayed: Manifest): Promise<void> {
    const batches = ownBatches(replayed);
    if (!batches) return;
    const drawsWeights = ownWeights(replayed).kind === 'separate';
    if (drawsWeights && feedsPlaceholders(replayed)) {
      const message = "B feeds the same constant batch in every step, and was given A's, so its data is not checked";
      this.findings.push({ id: 'own-batches', message });
      return;
    }
    if (drawsWeights && !batches.unlike && !batches.isShared) {
      this.findings.push({ id: 'own-batches', message: "B reads other batches of like data, and was given A's" });
      return;
    }
    const step = batches.first.step ?? 1;
    const setup = { replay: undefined, stopAfter: step };
    const own = pair.comparison.steps.includes(step)
      ? await this.pairs.again(pair, 'b-own-batches', `B's own batches differ from step ${step}, so see how`, setup)
      : undefined;
    const found =
      own?.comparison.first?.stage === 'data' && own.comparison.causes[0]
        ? firstOf(own.comparison)
        : otherBatches(batches);
    const result = pair.comparison.verdict === 'aligned' ? 'agrees' : 'moves on';
    this.faults.push(proven(found, `with A's batches B ${result}`));
  }

  private async settleNoise(pair: Pair): Promise<Pair> {
    const { verdict, checks } = pair.comparison;
    const isCloseCall = verdict === 'inconclusive' && checks.some(({ doubt }) => doubt === 'noise');
    if (!isCloseCall || !this.lab.affords(1)) return pair;
    const widens = (side: 'a' | 'b'): boolean => profileOf(manifestOf(pair[side]).framework?.name).runsInFloat64;
    const side = (['a', 'b'] as const).find(widens);
    const reason = `it is a close call, so measure the model's own noise ${side ? 'in float64' : 'with A against itself'}`;
    const setup = { ...pair.setups.b, ...(side !== 'b' && { replay: pair.a }), float64: side && true };
    const baseline = await this.lab.run(side ?? 'a', side ? `${side}-float64` : 'a-again', reason, setup);
    return baseline ? { ...pair, comparison: await this.pairs.compare(pair.a, pair.b, baseline) } : pair;
  }

  /** Where only the loss has shown a difference. Its cause may be in the update of a step or two before. */
  private async lookAtLateStep(pair: Pair): Promise<Pair> {
    const { first, checks, steps } = pair.comparison;
    const { step } = first ?? checks.find(({ status }) => status === 'doubtful') ?? {};
    if (step === undefined || steps.includes(step) || !this.lab.affords(2)) return pair;
    const setup = { steps: `1-2,${Math.max(step - 2, 1)}-${step}`, stopAfter: step };
    const reason = `the runs part in step ${step}, so record the steps up to it in detail`;
    const late = await this.pairs.record('-late', [reason, 'and those of B'], { ...setup, level: 'replay' }, setup);
    // The steps after it may hold what made the first comparison sure.
    return late?.comparison.first ? late : pair;
  }

  async run(): Promise<Outcome> {
    const { faults, findings } = this;
    let pair = await this.begin('', ['record the reference', "give B A's weights and batches, and compare"]);
    if (!pair) return { faults, findings, remainder: '' };
    pair = await this.withFittingBatches(await this.withoutCompiler(pair));
    const [reference, replayed] = [manifestOf(pair.a), manifestOf(pair.b)];
    pair = await this.checkOwnWeights(pair);
    await this.checkOwnBatches(pair, replayed);
    const dropout = otherDropout(reference, replayed);
    if (dropout)
      faults.push(
        proven(dropout, `without dropout B ${pair.comparison.verdict === 'aligned' ? 'agrees' : 'moves on'}`),
      );
    pair = await this.settleNoise(pair);
    pair = await this.lookAtLateStep(pair);
    const proofs = new Proofs(this.lab, this.pairs);
    await proofs.prove(pair);
    faults.push(...proofs.faults);
    const { verdict, reason } = pair.comparison;
    const rest = verdict === 'aligned' ? 'Nothing else differs.' : `Whether more differs is not known: ${reason}.`;
    return {
      comparison: pair.comparison,
      faults,
      findings,
      remainder: proofs.remainder || (faults.length > 0 ? rest : ''),
    };
  }
}
