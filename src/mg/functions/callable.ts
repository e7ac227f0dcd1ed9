// What ψ, φ and σ functions have in common: they wrap a plain function or a TF.js layer, and can be made afresh.
import { layers } from '@tensorflow/tfjs-layers';
import { InputError } from '../../errors';
import { useOurProduct } from '../../runtime/dense';
import tf from '../../runtime/tf';
import { labelCount, type Label } from '../labels';

export type Result = tf.Tensor | tf.Tensor[];
/** A function whose arguments are labels and whatever else its kind is passed. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- tuples of any length are spread around those others
export type Spread = (...args: any[]) => Result;
export type Body<F = Spread> = F | layers.Layer;

let training = false;

/** Whether the model that is running is in training, for functions such as dropout. */
export const isTraining = (): boolean => training;

export function whileTraining<T>(value: boolean, action: () => T): T {
  const before = training;
  training = value;
  try {
    return action();
  } finally {
    training = before;
  }
}

/** The least and the most arguments that a function's text shows it to take. */
export function arityOf(f: Body | undefined): { least: number; most: number } {
  if (typeof f !== 'function') return { least: 0, most: Infinity };
  const text = Function.prototype.toString.call(f);
  const open =
    f.length === 0 || /\.\.\.|=/.test(text.split(/\)|=>/, 1)[0]!) || /\barguments\b|\[native code\]/.test(text);
  return { least: f.length, most: open ? Infinity : f.length };
}

/** `others` arguments of the function are not labels. */
export function checkArity(f: Body | undefined, given: number, others = 0): void {
  const { least, most } = arityOf(f);
  if (given + others < least || given > most || (most > others && given + others > most))
    throw new Error(`it takes ${most > least ? 'at least ' : ''}${labelCount(least - others)}, not ${given}`);
}

/** A layer of the same settings, with weights of its own. */
export function afresh<F>(body: Body<F>): Body<F> {
  if (!(body instanceof layers.Layer)) return body;
  const Class = body.constructor as tf.serialization.SerializableConstructor<layers.Layer>;
  return Class.fromConfig(Class, { ...body.getConfig(), name: null });
}

export function runBody(body: Body | undefined, args: unknown[], owner: object): Result {
  if (typeof body === 'function') return body(...args);
  if (!body) throw new Error(`${owner.constructor.name} was given no function, and overrides none`);
  const tensors = args.filter((arg): arg is Label => arg instanceof tf.Tensor);
  return body.apply(tensors.length === 1 ? tensors[0]! : tensors, { training }) as Result;
}

export function checkBody<F>(body: Body<F> | undefined, owner: string): Body<F> | undefined {
  if (body instanceof layers.Layer) useOurProduct(body);
  else if (body !== undefined && body !== null && typeof body !== 'function')
    throw new InputError(owner, 'takes a function or a TF.js layer');
  return body ?? undefined;
}

/** `(parameter) => function`, or a function with the parameter as its first argument. */
export type Parametrized<F> =
  ((parameter: string) => Body<F>) | ((parameter: string, ...args: never[]) => Result) | Spread;

export function bind<F>(f: Parametrized<F>, parameter: string): Body<F> {
  const curried = arityOf(f as Spread).most <= 1 || f.length === 0;
  return (curried ? f(parameter) : withFirst(f as Spread, parameter)) as Body<F>;
}

function withFirst(f: Spread, first: string): Spread {
  return (...args: unknown[]) => {
    if (args.length < f.length - 1) throw new Error(`it takes ${labelCount(f.length - 1)}, not ${args.length}`);
    return f(first, ...args);
  };
}

/** Factories that `make` returns, which no parameter may be given to. */
export const plainFactories = new WeakSet<object>();

export function plainFactory<T>(make: () => T): () => T {
  plainFactories.add(make);
  return make;
}

export abstract class MGFunction {
  constructor(readonly name?: string) {}

  /** The TF.js layer that it is, if it is just one. */
  abstract readonly layer?: layers.Layer;
}

type Maker<T, F> = new (f: Body<F>, name?: string) => T;

/** A function that is one callback. A subclass may override `func` in its place. */
export abstract class SimpleFunction<F extends CallableFunction = Spread> extends MGFunction {
  readonly layer?: layers.Layer;
  protected readonly f?: Body;

  constructor(f?: Body<F>, name?: string) {
    super(name);
    this.f = checkBody(f, new.target.name) as Body | undefined;
    if (f instanceof layers.Layer) this.layer = f;
  }

  /** A factory, so that each place where the function is used gets one of its own, with its own weights. */
  static make<T, F>(this: Maker<T, F>, name: string | null | undefined, f: Body<NoInfer<F>>): () => T {
    return plainFactory(() => new this(afresh(f), name ?? undefined));
  }

  /** A factory for `name[parameter]`. */
  static makeParametrized<T, F>(
    this: Maker<T, F>,
    name: string | null | undefined,
    f: Parametrized<NoInfer<F>>,
  ): (parameter: string) => T {
    return (parameter) => new this(bind(f, parameter), name ? `${name}[${parameter}]` : undefined);
  }

  func(...args: unknown[]): Result {
    return runBody(this.f, args, this);
  }

  /** Whichever of the callback and an overriding `func` does the work. */
  protected get body(): Body | undefined {
    const { func } = this as { func: Spread };
    return func === (SimpleFunction.prototype as { func: Spread }).func ? this.f : func;
  }
}
