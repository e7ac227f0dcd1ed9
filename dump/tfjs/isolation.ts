// --isolate: runs each innermost layer on the input that its counterpart had in the replayed run.
import { norm } from '../../src/collections';
import { kindOf } from '../../src/frameworks/layer-kinds';
import { openRun, type Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { sameShape } from '../../src/tensor/dtype';
import { activationAfter, fusedActivation, type Call, type Frame, type Rerun } from './calls';
import { canonicalShape, LayoutTracker, ownActivation, type Layout } from './layout';
import { ReferenceCalls, type ReferenceCall } from './reference-calls';
import type { Core, Layer, Tensor, Variable } from './types';
import { subtract, tensorsIn, valueOf, type Value } from './values';

/** Two inputs this close are the same tensor, even after bfloat16. Unrelated ones are about 1.4 apart. */
const SAME_INPUT = 2 ** -7;

/** Runs probe code, and gives undefined if that fails. */
type Guard = <T>(action: () => T) => T | undefined;

/** Whether it is a model, or a layer of the user's that has layers among its fields. */
function holdsLayers(layer: Layer, call: Call): boolean {
  const isLayer = (field: unknown): boolean => typeof field === 'object' && field !== null && 'inboundNodes' in field;
  return Boolean(layer.layers) || (call.base === 'Layer' && Object.values(layer).flat().some(isLayer));
}

/** A tensor with these values, whose gradient flows on to `own`. */
function standingIn(tf: Core, { data }: Value, own: Tensor): Tensor {
  const make = (): Tensor => tf.tidy(() => tf.cast(tf.tensor(data as Float32Array, own.shape), own.dtype));
  const given = own.dtype === 'float32' ? tf.customGrad(() => ({ value: make(), gradFunc: (dy) => dy }))(own) : make();
  return Object.assign(given, own.kerasMask && { kerasMask: own.kerasMask });
}

/** The isolation of one pass. */
class IsolatedPass {
  private readonly layouts = new LayoutTracker();
  /** By the id of a result: the reference's call that stands for the one which made it. */
  private readonly producers = new Map<number, ReferenceCall | undefined>();

  constructor(
    private readonly reference: ReferenceCalls,
    private readonly partners: ReadonlyMap<Variable, string>,
  ) {}

  /** The reference's tensor in the script's order. Where several orders are possible, the one closest to `own`. */
  private arranged(row: Row, own: Value, layouts: Layout[]): { value: Value; distance: number } {
    const recorded = this.reference.read(row);
    const choices = layouts.map((layout) => {
      const value = ownActivation(recorded, layout, own.shape);
      return { value, distance: norm(subtract(value, own).data) };
    });
    return choices.reduce((best, choice) => (choice.distance < best.distance ? choice : best));
  }

  /** The reference's call for this one, and what to give in place of `inputs`. Notes that in the call's rows. */
  give(
    tf: Core,
    call: Call,
    inputs: [string, Tensor][],
    weights: Variable[],
    exchangeable = Infinity,
  ): Given | undefined {
    const own = inputs.map(([slot]) => call.rows.input.get(slot)!);
    const possible = own.map((value) => this.layouts.possibleFor(call, value));
    const fitting = (row: Row, index: number): Layout[] =>
      possible[index]!.filter((layout) => sameShape(canonicalShape(own[index]!.shape, layout), row.shape));
    const arranged = (row: Row, index: number) => this.arranged(row, own[index]!, fitting(row, index));
    const size = norm(own[0]!.data);
    const partners = new Set(weights.map((variable) => this.partners.get(variable)));
    const counterpart = this.reference.take({
      name: call.name,
      class: call.class,
      kind: kindOf(call.class, call.settings) ?? kindOf(call.base, call.settings),
      weighted: weights.length > 0,
      partner: partners.size === 1 ? [...partners][0] : undefined,
      producer: this.producers.get(own[0]!.id),
      fits: ({ inputs: rows }) => rows.length === own.length && rows.every((row, at) => fitting(row, at).length > 0),
      agrees: ({ inputs: [row] }) =>
        Math.abs(row!.l2 - size) <= SAME_INPUT * size && arranged(row!, 0).distance <= SAME_INPUT * size,
    });
    if (!counterpart) return undefined;
    const values = counterpart.inputs.map(arranged);
    if (values.slice(exchangeable).some(({ distance }) => distance !== 0)) return undefined;
    const tensors = inputs.map(([slot, tensor], index) => {
      const given = standingIn(tf, values[index]!.value, tensor);
      call.rows.given.set(slot, valueOf(given));
      return [slot, given] as [string, Tensor];
    });
    return { counterpart, tensors };
  }

  /** Notes what a call has returned, for the calls that take it. */
  follow(call: Call, outputs: Value[], given: Given | undefined): void {
    this.layouts.follow(call, outputs);
    if (outputs[0] && call.children.length === 0) this.producers.set(outputs[0].id, given?.counterpart);
  }
}

interface Given {
  counterpart: ReferenceCall;
  tensors: [string, Tensor][];
}

/** `inputs` is a tensor or a list, as a layer takes them. */
function withTensors(inputs: unknown, { tensors }: Given): unknown {
  return Array.isArray(inputs)
    ? Object.assign([...(inputs as unknown[])], Object.fromEntries(tensors))
    : tensors[0]![1];
}

export class Isolator {
  private run?: Run;
  private current?: { place: string; pass: IsolatedPass };

  /** `partners` has the reference's layer for each variable that has been loaded. */
  constructor(
    private readonly folder: string,
    private readonly partners: ReadonlyMap<Variable, string>,
    private readonly guard: Guard,
  ) {}

  private passAt(step: number, pass: number): IsolatedPass {
    const place = `${step} ${pass}`;
    this.run ??= openRun(this.folder);
    if (this.current?.place !== place)
      this.current = { place, pass: new IsolatedPass(new ReferenceCalls(this.run, step, pass), this.partners) };
    return this.current.pass;
  }

  /** Makes the call of `frame` on the reference's inputs if they are found, or else on `inputs`. */
  call(tf: Core, frame: Frame, place: { step: number; pass: number }, inputs: unknown, rerun: Rerun): unknown {
    const { guard } = this;
    const { layer, call } = frame;
    const pass = guard(() => this.passAt(place.step, place.pass));
    if (!pass || !call || frame.inputs.length === 0 || holdsLayers(layer, call)) return rerun.on(inputs);
    const weights = layer.weights.map((weight) => weight.read());
    const given = guard(() => pass.give(tf, call, frame.inputs, weights, rerun.exchangeable));
    frame.given = given?.tensors;
    const run = (): unknown => rerun.on(given ? withTensors(inputs, given) : inputs);
    const follow = (made: Call, output: unknown, from: Given | undefined): void =>
      guard(() =>
        pass.follow(
          made,
          tensorsIn(tf, output).map(([, tensor]) => valueOf(tensor)),
          from,
        ),
      );

    const activation = fusedActivation(layer, call);
    if (!activation) {
      const output = run();
      follow(call, output, given);
      return output;
    }
    // TF.js fuses only the activations that it knows by name, so under another name this one is called by itself.
    layer.activation = {
      getClassName: () => 'isolated',
      apply: (own) => {
        follow(call, own, given);
        const second = activationAfter(call, activation, valueOf(own));
        const secondGiven = guard(() => pass.give(tf, second, [['0', own]], []));
        frame.givenToActivation = second.rows.given;
        const output = activation.apply(secondGiven?.tensors[0]![1] ?? own);
        follow(second, output, secondGiven);
        return output;
      },
    };
    try {
      return run();
    } finally {
      layer.activation = activation;
    }
  }
}
