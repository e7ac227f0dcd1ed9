// Offers backends to TF.js without changing which one a program gets. An offer loads nothing until it is used, and it
// ranks below every backend that the program imports itself, whether before or after this package.
import seedrandom from 'seedrandom';
import tf from './tf';

type Start = () => tf.KernelBackend;

const engine = tf.engine();
const offered = new Set<string>();
/** Starts that are kept when a package brings its own. */
const keptStarts = new Map<string, Start>();
let isOurLoad = false;

// A backend's package registers itself as it loads. TF.js would warn of a second registration, and ignore its priority.
const register = engine.registerBackend.bind(engine);
engine.registerBackend = (name, factory, priority = 1) => {
  const standing = engine.registryFactory[name];
  if (!offered.delete(name) || !standing) return register(name, factory, priority);
  engine.registryFactory[name] = {
    factory: keptStarts.get(name) ?? factory,
    priority: isOurLoad ? standing.priority : priority,
  };
  return true;
};

/** `priority` is negative, since TF.js's own are from 1 up. */
export function offerBackend(name: string, start: Start, priority: number): void {
  if (name in engine.registryFactory) return;
  register(name, start, priority);
  offered.add(name);
}

/** Has a backend that is not running yet start in this way, whoever registers it. Its priority stays. */
export function startWith(name: string, start: Start): void {
  keptStarts.set(name, start);
  if (!(name in engine.registry)) engine.registryFactory[name]!.factory = start;
}

/** Whether the name stands for an offer whose package nobody has loaded. */
export const isOnlyOffered = (name: string): boolean => offered.has(name);

/** Loads a backend's package for our own needs, which says nothing of what the program prefers. */
export function loadUnranked<T>(load: () => T): T {
  const [before, random] = [isOurLoad, Math.random];
  isOurLoad = true;
  // Some packages draw random numbers as they load. That must not move a sequence which the program has seeded.
  Math.random = seedrandom.alea('load');
  try {
    return load();
  } finally {
    [isOurLoad, Math.random] = [before, random];
  }
}
