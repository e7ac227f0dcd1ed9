// Finds the further faults between layers in an isolated TF.js run, such as a wrong activation where A calls a function.
// mg-compare takes them to inherit an earlier fault, which a residual stream may carry past any layer. But a TF.js model
// is made of layers, so its rows show what each input was computed from.
import type { Check } from '../compare/model/result';
import { betweenLayers } from '../compare/tolerance/forward';
import { unitOf } from '../compare/tolerance/rounding';
import { append, largest } from '../src/collections';
import { kindOf } from '../src/frameworks/layer-kinds';
import { openRun, type Run } from '../src/run/reader';
import type { Row } from '../src/run/row';
import { isSamePlace, type Found } from './faults';
import type { Pair } from './pairs';

/** Follows the inputs of B's layers back through the layers that A does not have. */
class Tracer {
  private readonly inputs: Row[] = [];
  private readonly inputsOf = new Map<number | undefined, Row[]>();
  private readonly makers = new Map<number, Row>();
  private readonly stock: Set<string>;

  /** `agreeing` are the layers that had A's input and gave A's result. */
  constructor(
    { manifest, ranks }: Run,
    step: number,
    private readonly agreeing: ReadonlySet<string>,
  ) {
    const rows = ranks[0]!.rows(step).filter(({ stored }) => !stored);
    const holders = new Set(rows.map(({ parent }) => parent));
    for (const row of rows.filter(({ call }) => !holders.has(call))) {
      if (row.kind === 'input') this.inputs.push(row);
      // A layer that passes its input on did not make it.
      if (row.kind === 'output' && !this.makers.has(row.tensor)) this.makers.set(row.tensor, row);
    }
    for (const row of this.inputs) append(this.inputsOf, row.call, row);
    // A layer of the user's may read more than its inputs.
    const own = manifest.layers.filter(({ name }) => manifest.given?.no_inputs?.includes(name));
    this.stock = new Set(own.flatMap((layer) => (kindOf(layer.class, layer.settings) ? layer.name : [])));
  }

  private traceAll(inputs: Row[]): string[] | undefined {
    const traces = inputs.map((input) => this.trace(input));
    return traces.length > 0 && traces.every(Boolean) ? [...new Set(traces.flatMap((one) => one!))] : undefined;
  }

  private trace({ tensor, call }: Row): string[] | undefined {
    const maker = this.makers.get(tensor);
    if (!maker || maker.call! >= call!) return undefined;
    if (this.agreeing.has(maker.name)) return [];
    const earlier = this.stock.has(maker.name) ? this.traceAll(this.inputsOf.get(maker.call) ?? []) : undefined;
    return earlier && [...earlier, maker.name];
  }

  /** The layers that made a checked input from results that agree. Undefined if anything else went into it. */
  layersBehind({ b, slot }: Check): string[] | undefined {
    return this.traceAll(this.inputs.filter((row) => row.name === b && row.slot === slot));
  }
}

/** The inputs that differ from A's, though B computed them from nothing but results that agree. */
function unexplainedInputs({ a, b, comparison }: Pair, step: number): Check[] {
  const run = openRun(b);
  const isolated = new Set(run.manifest.given?.inputs);
  const checks = comparison.checks.filter((one) => one.step === step && one.stage === 'forward' && isolated.has(one.b));
  const suspects = checks.filter(({ kind, status }) => kind === 'input' && status === 'inherited');
  if (suspects.length === 0) return [];
  const outputs = checks.filter(({ kind }) => kind === 'output');
  const differing = new Set(outputs.flatMap((one) => (one.status === 'ok' ? [] : one.b)));
  const agreeing = outputs.filter((one) => !differing.has(one.b));
  const tracer = new Tracer(run, step, new Set(agreeing.map((one) => one.b)));
  const unit = unitOf([openRun(a), run].flatMap(({ ranks }) => ranks[0]!.rows(step)));
  const noise = largest(agreeing.map(({ error }) => error ?? 0));
  const allowed = (inputError: number): number => betweenLayers({ gain: 1, inputError, unit }).limit;
  return suspects.flatMap((check): Check[] => {
    const onlyB = tracer.layersBehind(check);
    // The limit allowed for the error of the earlier fault, which does not reach this input.
    const limit = (check.limit * allowed(noise)) / allowed(check.inputError ?? 0);
    if (!onlyB || !check.between || (check.error ?? Infinity) <= limit) return [];
    return [{ ...check, status: 'diverged', limit, inputError: noise, between: { ...check.between, onlyB } }];
  });
}

/** The `known` faults of that step and the further ones, in the order of the step. */
export function withFaultsBetweenLayers(known: Found[], isolated: Pair, step: number): Found[] {
  const further = unexplainedInputs(isolated, step).map((check) => ({ check, causes: [] }));
  if (further.length === 0) return known;
  const placeOf = ({ check }: Found): number =>
    isolated.comparison.checks.findIndex(
      (one) => one.step === step && one.kind === check.kind && isSamePlace(one, check),
    );
  return [...known, ...further].sort((x, y) => placeOf(x) - placeOf(y));
}
