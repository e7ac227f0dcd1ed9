// What --isolate and --gradients really gave the script in its detailed steps, for the manifest.
import type { Manifest } from '../../src/run/manifest';
import { steeredBy, type Steering } from '../replay-options';
import { allCalls } from './calls';
import type { StepRows } from './rows';
import type { Step } from './step';

/** Names that were given something each time, and those that at least once were not. */
class Tally {
  private readonly always = new Map<string, boolean>();
  isUsed = false;

  add(name: string, isGiven: boolean): void {
    this.always.set(name, isGiven && (this.always.get(name) ?? true));
    this.isUsed ||= isGiven;
  }

  names(isGiven: boolean): string[] {
    return [...this.always].flatMap(([name, always]) => (always === isGiven ? name : []));
  }
}

export class GivenAccount {
  private readonly layers = new Tally();
  private readonly gradients = new Tally();

  constructor(private readonly steering: Steering | null) {}

  add(step: Step, rows: StepRows): void {
    for (const { name, children, rows: own } of step.passes.flatMap((pass) => allCalls(pass.calls)))
      if (children.length === 0) this.layers.add(name, own.given.size > 0);
    for (const [variable, { update }] of step.weights)
      if (update) this.gradients.add(rows.nameOf(variable), step.givenGradients.has(variable));
  }

  /** An option that had no effect is left out of `steering`. */
  entries(): Pick<Manifest, 'steering' | 'given'> {
    const { steering, layers, gradients } = this;
    const done = steering && { ...steering, isolate: layers.isUsed, gradients: gradients.isUsed, zero_lr: false };
    const given = {
      ...(steering?.isolate && { inputs: layers.names(true), no_inputs: layers.names(false) }),
      ...(steering?.gradients && { gradients: gradients.names(true), no_gradients: gradients.names(false) }),
    };
    return { steering: steeredBy(done), given: Object.keys(given).length > 0 ? given : undefined };
  }
}
