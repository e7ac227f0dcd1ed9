// Proves a divergence by giving B the reference's result at that place, which also shows the faults that follow it.
import fs from 'node:fs';
import { andMore, sum } from '../src/collections';
import { profileOf } from '../src/frameworks/profiles';
import type { Manifest } from '../src/run/manifest';
import { openRun } from '../src/run/reader';
import { elementCount } from '../src/tensor/dtype';
import { withFaultsBetweenLayers } from './between-layers';
import { isSamePlace, proven, unproven, type Found } from './faults';
import type { Laboratory, Setup } from './laboratory';
import { firstOf, manifestOf, type Pair, type Pairs } from './pairs';
import type { Fault } from './result';
import { hadGradientsOfA, hadInputOfA, unjudgedLayers } from './steered';

/** A run with whole tensors may take this share of the free disk, as both sides make one. */
const DISK_SHARE = 0.25;
const FLOAT32_BYTES = 4;

const CANNOT_PUT_IN = "A's result cannot be put in at this place";
const STILL_DIFFERS = "it still differs with A's gradients";
const REST_INHERITS = 'What follows this fault inherits its error, so mend it and run again.';
const LATER_STEPS_INHERIT = 'Later steps inherit this error, so run again when it is mended.';

const trains = ({ a }: Pair): boolean => manifestOf(a).mode === 'training';

function fitsOnDisk(run: string, step: number): boolean {
  const tensors = new Map(
    openRun(run).ranks.flatMap((rank) => rank.rows(step).map((row) => [`${rank.rank} ${row.tensor}`, row.shape])),
  );
  const { bavail, bsize } = fs.statfsSync(run);
  return FLOAT32_BYTES * sum([...tensors.values()].map(elementCount)) < DISK_SHARE * bavail * bsize;
}

/** The faults of a steered run. An update that was made from B's own gradient inherits the error of the passes. */
function faultsOf({ b, comparison }: Pair): Found[] {
  const manifest = manifestOf(b);
  const all = comparison.faults ?? (comparison.first ? [firstOf(comparison)] : []);
  return all.filter(({ check }) => check.stage !== 'optimizer' || hadGradientsOfA(manifest, check.b));
}

/** Code between layers that differs looks harmless once the next layer has A's input. That is the very proof. */
function stillDiffers({ comparison }: Pair, { check }: Found): boolean {
  return comparison.checks.some(
    (one) => one.status === 'harmless' && one.step === check.step && one.kind === check.kind && isSamePlace(one, check),
  );
}

/** A fault that showed in the run of B that was to have A's inputs and gradients. */
function judgedAlone(fault: Found, b: Manifest, unjudged: string[]): Fault {
  const { check } = fault;
  if (check.stage === 'optimizer') return proven(fault, STILL_DIFFERS);
  if (check.stage === 'loss')
    return unjudged.length > 0
      ? unproven(fault, `${andMore(unjudged)} could not be given A's input`)
      : proven(fault, "it still differs when the last layer has A's input");
  if (!hadInputOfA(b, check)) return unproven(fault, `${check.b} could not be given A's input`);
  const layers = unjudged.length > 0 ? "the layers that have A's input" : 'the layers that follow';
  return proven(fault, `with A's result put in here, ${layers} agree up to the next fault, if any`);
}

function remainderOfIsolation(b: Manifest, unjudged: string[]): string {
  const [isTraining, knowsUpdates] = [b.mode === 'training', hadGradientsOfA(b)];
  const hiding = [
    ...(unjudged.length > 0 ? [andMore(unjudged)] : []),
    ...(isTraining ? ['the loss', 'the backward pass'] : []),
    ...(isTraining && !knowsUpdates ? ['the updates'] : []),
    'later steps or the code between layers',
  ];
  const layer = unjudged.length > 0 ? "layer that had A's input" : 'layer';
  return `No other ${layer}${knowsUpdates ? ' or update' : ''} differs. A further fault in ${hiding.join(', ')} would show only once these are mended.`;
}

export class Proofs {
  readonly faults: Fault[] = [];
  /** Whether anything else differs, if there was a divergence to prove. */
  remainder = '';

  constructor(
    private readonly lab: Laboratory,
    private readonly pairs: Pairs,
  ) {}

  private leaveUnproven(found: Found, why: string, remainder = REST_INHERITS): void {
    this.faults.push(unproven(found, why));
    this.remainder = remainder;
  }

  /** Records both with whole tensors, up to the step of the first fault. Returns the pair, or why there is none. */
  private async recordTensors(
    pair: Pair,
    suffix: string,
    reasons: [string, string],
    forB: Setup = {},
  ): Promise<Pair | string> {
    const { step } = pair.comparison.first!;
    if (!fitsOnDisk(pair.a, step)) return 'the disk is too small for whole tensors';
    if (!this.lab.affords(2)) return 'the budget did not allow it';
    const setup = { level: 'tensors', steps: `1-${step}`, stopAfter: step } as const;
    return (await this.pairs.record(suffix, reasons, setup, { ...setup, ...forB })) ?? 'a script recorded no step';
  }

  /** Where the error is made between two layers, and no cause explains it. */
  private async lookAtOperations(pair: Pair, { check, causes }: Found): Promise<Found> {
    const records = [pair.a, pair.b].every((run) => profileOf(manifestOf(run).framework?.name).recordsOperations);
    if (causes.length > 0 || !check.between || !records || !this.lab.affords(2)) return { check, causes };
    const setup = { ...pair.setups.b, level: 'ops', steps: String(check.step), stopAfter: check.step } as const;
    const reason = `the error is made by the code of ${check.between.parent ?? 'the model'}, so record its operations`;
    const a = await this.lab.run('a', 'a-operations', reason, { ...setup, replay: pair.a });
    const b = a && (await this.lab.run('b', 'b-operations', 'and those of B', setup));
    const found = b ? await this.pairs.compare(a, b) : undefined;
    return found?.first?.stage === 'forward' && (found.causes[0] ?? !found.first.between)
      ? firstOf(found)
      : { check, causes };
  }

  /** Whole tensors show more causes than fingerprints do. */
  private async lookAtTensors(pair: Pair): Promise<Found> {
    const found = firstOf(pair.comparison);
    if (found.causes.length > 0) return found;
    const reasons: [string, string] = ["no cause fits, so keep A's whole tensors", 'and those of B'];
    const whole = await this.recordTensors(pair, '-tensors', reasons);
    return typeof whole !== 'string' && whole.comparison.causes[0] ? firstOf(whole.comparison) : found;
  }

  /** Each of B's layers gets A's input, so every faulty layer shows at once. */
  private async isolate(pair: Pair): Promise<void> {
    const found = firstOf(pair.comparison);
    if (this.pairs.keepsWeights) {
      const first = await this.lookAtOperations(pair, await this.lookAtTensors(pair));
      return this.leaveUnproven(first, 'B keeps its own weights, so its layers could not be isolated');
    }
    const alone = await this.recordTensors(
      pair,
      '-isolated',
      ["keep the input of each of A's layers", "give each of B's layers A's input, to judge it alone"],
      { isolate: true, gradients: trains(pair) || undefined },
    );
    if (typeof alone === 'string') return this.leaveUnproven(await this.lookAtOperations(pair, found), alone);

    const [b, all] = [manifestOf(alone.b), faultsOf(alone)];
    const again = all.find(({ check }) => isSamePlace(check, found.check));
    const first = await this.lookAtOperations(pair, again?.causes[0] ? again : found);
    if (!b.steering?.includes('isolate')) return this.leaveUnproven(first, "B's layers could not be given A's inputs");
    if (!hadInputOfA(b, found.check)) return this.leaveUnproven(first, `${found.check.b} could not be given A's input`);
    if (!again && !stillDiffers(alone, found))
      return this.leaveUnproven(first, 'it did not show with the layers isolated');
    // A fault in the forward pass changes the gradients that pass through it, whatever the later layers are given.
    const known = all.filter((one) => one !== again && one.check.stage !== 'backward');
    const others = withFaultsBetweenLayers(known, alone, found.check.step);
    const unjudged = unjudgedLayers(b, alone.comparison.checks);
    for (const fault of [first, ...others]) this.faults.push(judgedAlone(fault, b, unjudged));
    this.remainder = remainderOfIsolation(b, unjudged);
  }

  /** B's optimizer gets A's gradients, which tells the passes from the optimizer. */
  private async giveGradients(pair: Pair): Promise<void> {
    const found = firstOf(pair.comparison);
    const { stage, step } = found.check;
    if (this.pairs.keepsWeights || !trains(pair)) return this.leaveUnproven(found, CANNOT_PUT_IN, LATER_STEPS_INHERIT);
    const reason = "give B's optimizer A's gradients, to judge it alone";
    const given = await this.pairs.again(pair, 'b-gradients', reason, {
      gradients: true,
      stopAfter: Math.max(step, 2),
    });
    if (!given) return this.leaveUnproven(found, 'B was not run with the gradients of A', LATER_STEPS_INHERIT);
    if (!hadGradientsOfA(manifestOf(given.b), stage === 'optimizer' ? found.check.b : undefined))
      return this.leaveUnproven(found, "B's optimizer could not be given A's gradients", LATER_STEPS_INHERIT);

    const update = faultsOf(given).find(({ check }) => check.stage === 'optimizer');
    if (!update) this.faults.push(proven(found, "with A's gradients B makes A's updates"));
    else if (stage === 'optimizer') this.faults.push(proven(found, STILL_DIFFERS));
    else
      this.faults.push(proven(found, "with A's gradients B moves on to the next fault"), proven(update, STILL_DIFFERS));
    const beyond = stage === 'optimizer' ? '' : ' that this fault does not reach';
    this.remainder = `Nothing else differs in step ${step}${beyond}. ${LATER_STEPS_INHERIT}`;
  }

  async prove(pair: Pair): Promise<void> {
    const { first, steps } = pair.comparison;
    if (!first) return;
    const isInDetail = steps.includes(first.step);
    if (isInDetail && first.stage === 'forward') return this.isolate(pair);
    if (isInDetail && ['loss', 'backward', 'optimizer'].includes(first.stage)) return this.giveGradients(pair);
    this.leaveUnproven(firstOf(pair.comparison), CANNOT_PUT_IN);
  }
}
