// What is known about some standard functions. Of a user's function nothing is known: it may be random, or have state.

/** Their result follows from their labels and the edges. */
export const pureFunctions = new WeakSet<object>();
/** Their result does not depend on the values of their labels. */
export const constantFunctions = new WeakSet<object>();

export function marked<F extends object>(set: WeakSet<object>, f: F): F {
  set.add(f);
  return f;
}
