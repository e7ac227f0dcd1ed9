// Records layer calls in a detailed step. Values are held as they are until the step is written, because the layout
// of a tensor is known only from the layers on both sides of it.
import picomatch from 'picomatch';
import { kindOf } from '../../src/frameworks/layer-kinds';
import type { Settings } from '../../src/run/manifest';
import type { Piece } from '../../src/runtime/observer';
import { callSite } from './call-site';
import { tapGradients } from './taps';
import type { Activation, Core, Layer, Tensor, Variable } from './types';
import { concatenate, subtract, tensorsIn, valueOf, type Value } from './values';

export type Slots = Map<string, Value>;

export interface Call {
  name: string;
  class: string;
  /** The nearest class of TF.js's own; see LayerEntry. */
  base: string;
  settings: Settings;
  source: string;
  /** Its own weights, by their short names. */
  parameters: Map<string, Variable>;
  rows: Record<'buffer' | 'input' | 'given' | 'output' | 'buffer_update' | 'grad_output' | 'grad_input', Slots>;
  children: Call[];
  /** Present if it is, or is inside, a piece of an mG model. */
  piece?: Pick<Piece, 'names' | 'precision'>;
  /** Work that needs the backward pass to be over. */
  afterBackward?: () => void;
}

/** How to make a call on other inputs. */
export interface Rerun {
  on: (inputs: unknown) => unknown;
  /** How many of the first inputs it really takes. For the rest it keeps its own. */
  exchangeable: number;
}

export interface CallOptions {
  kwargs?: unknown;
  /** The function returns a loss or metrics, so the model's outputs are those of its last layers. */
  indirect?: boolean;
  /** The model runs its layers once for each of so many slices of the input. */
  batches?: number;
  /** The layer stands for this piece of an mG model. */
  piece?: Piece;
  /** Absent if it can run only on its own inputs. */
  rerun?: Rerun;
}

export interface Frame {
  layer: Layer;
  path: string;
  /** undefined when --include leaves the layer out. */
  call?: Call;
  /** Where recorded calls inside it go. */
  children: Call[];
  included: boolean;
  piece?: Call['piece'];
  inputs: [string, Tensor][];
  /** What --isolate put in place of the inputs, and of those of a fused activation. */
  given?: [string, Tensor][];
  givenToActivation?: Slots;
  buffers: Map<string, Variable>;
  tapeStart: number;
}

const LINEAR = { getClassName: () => 'linear', apply: (x: Tensor) => x };
const PLAIN_SETTING = /^(?!name$|dtype$|batchInputShape$|layers$|(in|out)putLayers$)/;

export function plainSettings(source: { getConfig(): unknown }): Settings {
  const plain = (value: unknown): boolean => (Array.isArray(value) ? value.every(plain) : Object(value) !== value);
  try {
    const entries = Object.entries(source.getConfig() as object);
    return Object.fromEntries(entries.filter(([name, value]) => PLAIN_SETTING.test(name) && plain(value)));
  } catch {
    return {}; // A custom layer need not be serialisable.
  }
}

/** TF.js's own classes are compiled to plain functions, so the first class on the chain that is not a `class` is one. */
function baseClass(layer: object): string {
  const { constructor } = layer;
  const isOwn = !/^class\b/.test(Function.prototype.toString.call(constructor));
  return isOwn ? constructor.name : baseClass(Object.getPrototypeOf(layer) as object);
}

/** For a graph layer or an mG model: which way messages go along an edge, in PyTorch Geometric's words. */
function flowOf(layer: Layer, piece: Piece | undefined): Settings {
  if (piece?.names) return { flow: 'source_to_target' };
  return 'asPsi' in layer ? { flow: 'target_to_source' } : {};
}

function ownWeights(layer: Layer): Map<string, Variable> {
  const weights = layer.layers ? [] : layer.weights;
  const short = (name: string): string => name.slice(name.lastIndexOf(`${layer.name}/`) + 1).replace(/^.*?\//, '');
  return new Map(weights.map((weight) => [short(weight.originalName).replaceAll('/', '.'), weight.read()]));
}

function emptyRows(): Call['rows'] {
  const slots = (): Slots => new Map();
  return {
    buffer: slots(),
    input: slots(),
    given: slots(),
    output: slots(),
    buffer_update: slots(),
    grad_output: slots(),
    grad_input: slots(),
  };
}

function slotsOf(tensors: [string, Tensor][]): Slots {
  return new Map(tensors.map(([slot, tensor]) => [slot, valueOf(tensor)]));
}

/** The activation of `dense({ activation })` and the like, which other frameworks have as a layer of its own. */
export function fusedActivation({ activation }: Layer, call: Call): Activation | undefined {
  const fuses = ['linear', 'conv', 'convTranspose'].includes(kindOf(call.class) ?? '') && call.class === call.base;
  return fuses && activation && activation.getClassName() !== 'linear' ? activation : undefined;
}

/** That activation as a call of its own, which takes `input`. */
export function activationAfter(call: Call, activation: Activation, input: Value): Call {
  return {
    ...call,
    name: `${call.name}.activation`,
    class: 'Activation',
    base: 'Activation',
    settings: { activation: activation.getClassName() },
    parameters: new Map(),
    rows: { ...emptyRows(), input: new Map([['0', input]]) },
    children: [],
  };
}

/** Joins the calls that `predict` made for each slice of its input into calls on the whole. */
function joinBatches(calls: Call[], batches: number, joined = new Map<number, Value>()): Call[] {
  const period = calls.length / batches;
  if (batches < 2 || !Number.isInteger(period)) return calls;
  return calls.slice(0, period).map((first, index) => {
    const slices = calls.filter((_, at) => at % period === index);
    for (const kind of ['input', 'output'] as const) {
      for (const [slot, value] of first.rows[kind]) {
        const whole = joined.get(value.id) ?? concatenate(slices.flatMap((call) => call.rows[kind].get(slot) ?? []));
        joined.set(value.id, whole);
        first.rows[kind].set(slot, whole);
      }
    }
    return {
      ...first,
      children: joinBatches(
        slices.flatMap((call) => call.children),
        batches,
        joined,
      ),
    };
  });
}

export class CallRecorder {
  /** Finished top-level calls. */
  finished: Call[] = [];
  private open: Frame[] = [];
  private readonly matches?: (path: string) => boolean;

  constructor(include: string[]) {
    if (include.length > 0)
      this.matches = picomatch(include, { bash: true, dot: true, nobrace: true, noextglob: true });
  }

  /** Whether a call of this layer is the one that is being recorded already, as a piece. */
  isOpen(layer: Layer): boolean {
    const frame = this.open.at(-1);
    return frame?.layer === layer && frame.piece !== undefined;
  }

  enter(tf: Core, layer: Layer, inputs: unknown, piece?: Piece): Frame {
    const parent = this.open.at(-1);
    const inRoot = !parent || (parent === this.open[0] && parent.layer.layers);
    const path = piece?.name ?? (inRoot ? layer.name : `${parent.path}.${layer.name}`);
    const included = !this.matches || this.matches(path) || (parent?.included ?? false);
    const siblings = parent?.children ?? this.finished;
    const frame: Frame = {
      layer,
      path,
      children: siblings,
      included,
      piece: piece?.names ? piece : parent?.piece,
      inputs: tensorsIn(tf, inputs),
      buffers: new Map([...ownWeights(layer)].filter(([name]) => name.startsWith('moving_'))),
      tapeStart: tf.engine().state.activeTape?.length ?? 0,
    };
    if (included || (!parent && layer.layers)) {
      const rows = { ...emptyRows(), input: slotsOf(frame.inputs), buffer: slotsOf([...frame.buffers]) };
      const settings = { ...plainSettings(layer), ...piece?.settings, ...flowOf(layer, piece) };
      const source = piece?.source ?? callSite(layer);
      frame.children = [];
      frame.call = {
        name: path,
        ...(piece && !piece.layer
          ? { class: piece.class, base: 'MGFunction' }
          : { class: layer.constructor.name, base: baseClass(layer) }),
        piece: frame.piece,
        settings,
        source,
        parameters: new Map(),
        rows,
        children: frame.children,
      };
      siblings.push(frame.call);
    }
    this.open.push(frame);
    return frame;
  }

  /** Takes a frame off the stack, also when its layer has thrown. */
  close(frame: Frame): void {
    if (this.open.includes(frame)) this.open.length = this.open.indexOf(frame);
  }

  leave(tf: Core, frame: Frame, output: unknown, options: CallOptions): void {
    this.close(frame);
    const { call, layer } = frame;
    if (!call) return;
    call.parameters = new Map([...ownWeights(layer)].filter(([name]) => !frame.buffers.has(name)));
    call.children = joinBatches(call.children, options.batches ?? 1);
    for (const [name, before] of call.rows.buffer) {
      const after = valueOf(frame.buffers.get(name)!);
      if (after.data.some((x, i) => x !== before.data[i])) call.rows.buffer_update.set(name, subtract(after, before));
    }
    if (options.indirect) return this.borrowOutputs(call, layer);
    const outputs = tensorsIn(tf, output);
    call.rows.output = slotsOf(outputs);
    const { activeTape, gradientDepth } = tf.engine().state;
    if (activeTape && gradientDepth > 0)
      tapGradients(activeTape.slice(frame.tapeStart), frame.inputs, outputs, call.rows);
    this.splitActivation(tf, frame, call, options.kwargs);
  }

  private borrowOutputs(call: Call, model: Layer): void {
    const lasts = (model.outputLayers ?? []).map(({ name }) =>
      call.children.findLast((child) => child.name === name || child.name === `${name}.activation`),
    );
    const borrow = (kind: 'output' | 'grad_output'): void =>
      lasts.forEach((last, index) => {
        const value = last?.rows[kind].get('0');
        if (value) call.rows[kind].set(String(index), value);
      });
    borrow('output');
    call.afterBackward = () => borrow('grad_output');
  }

  /**
   * Records `dense({ activation })` as the two layers that other frameworks have. TF.js fuses them, so the values in
   * between are computed again, off the tape.
   */
  private splitActivation(tf: Core, frame: Frame, call: Call, kwargs: unknown): void {
    const { layer } = frame;
    const activation = fusedActivation(layer, call);
    if (!activation) return;
    const [, input] = (frame.given ?? frame.inputs)[0]!;
    const { state } = tf.engine();
    const depth = state.gradientDepth;
    let between: Value | undefined;
    try {
      [layer.activation, state.gradientDepth] = [LINEAR, 0];
      tf.tidy(() => void (between = valueOf(layer.call(input, kwargs ?? {}) as Tensor)));
    } finally {
      [layer.activation, state.gradientDepth] = [activation, depth];
    }
    const { output, grad_output } = call.rows;
    const second = activationAfter(call, activation, between!);
    const { grad_input } = second.rows;
    const given = frame.givenToActivation ?? second.rows.given;
    call.rows = { ...call.rows, output: new Map(second.rows.input), grad_output: grad_input };
    (this.open.at(-1)?.children ?? this.finished).push({
      ...second,
      rows: { ...second.rows, given, output, grad_output },
      afterBackward() {
        const tensors = [given.get('0') ?? between!, ...grad_output.values()];
        if (tensors.length < 2) return;
        tf.tidy(() => {
          const [x, dy] = tensors.map((value) => tf.tensor(value.data as Float32Array, value.shape));
          grad_input.set('0', valueOf(tf.grad((z) => activation.apply(z))(x!, dy!)));
        });
      },
    });
  }
}

/** Each call before the calls inside it. */
export function allCalls(calls: readonly Call[]): Call[] {
  return calls.flatMap((call) => [call, ...allCalls(call.children)]);
}
