// A run as it looks from outside its model: weights, batches, losses and updates, without layer calls. That is all that
// is recorded of a compiled training step, so the other run is cut down to the same before the two are compared.
import { matchBest } from '../../src/align';
import { anyParameterRole, layerOf, withoutWrappers } from '../../src/frameworks/names';
import type { Run, RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { DTYPES } from '../../src/tensor/dtype';
import { NameMap } from '../model/name-map';
import type { State, StepTree } from '../model/step-tree';
import { likeness, sameCount } from '../pairing/likeness';

const STATE_KINDS: Row['kind'][] = ['param', 'batch', 'loss', 'update', 'tensor'];
const GRADIENT_KINDS: Row['kind'][] = ['grad', 'applied_grad'];

/** Points for two weights being counterparts. Equal values say most; a place in the order only breaks ties. */
const EVIDENCE = { values: 16, name: 8, neighbour: 4, update: 4, order: 1 };

export const hasNote = (run: Run, code: string): boolean =>
  run.ranks.some(({ manifest }) => manifest.notes.some((note) => note.code === code));

export const hasRows = ({ ranks: [rank] }: Run, kind: Row['kind']): boolean =>
  rank?.steps[0] !== undefined && rank.rows(rank.steps[0]).some((row) => row.kind === kind);

/** The loss takes over the coarsest type that the layers, whose rows are dropped, computed in. */
function outsideRows(rows: Row[], kinds: Row['kind'][]): Row[] {
  let coarsest: Row['compute'];
  for (const { dtype, compute } of rows)
    for (const type of [dtype, compute ?? dtype])
      if (DTYPES[type].unit > (coarsest ? DTYPES[coarsest].unit : 0)) coarsest = type;
  return rows
    .filter(({ kind }) => kinds.includes(kind))
    .map((row) => (row.kind === 'loss' || row.kind === 'update' ? { ...row, compute: coarsest } : row));
}

export function outsideView(run: Run, withGradients: boolean): Run {
  const kinds = withGradients ? [...STATE_KINDS, ...GRADIENT_KINDS] : STATE_KINDS;
  const viewOf = (rank: RunRank): RunRank => ({
    rank: rank.rank,
    manifest: rank.manifest,
    steps: rank.steps,
    rows: (step) => outsideRows(rank.rows(step), kinds),
    metrics: () => rank.metrics(),
    tensor: (step, row) => rank.tensor(step, row),
  });
  return { path: run.path, manifest: run.manifest, ranks: run.ranks.map(viewOf) };
}

export const roleOf = (name: string): string => anyParameterRole(name.slice(name.lastIndexOf('.') + 1));

/**
 * Without layer calls to go by, weights that start all equal, as biases and running statistics do, are told apart by
 * their names, by the other weights of their layers, and by their updates.
 */
function pairWeights(a: State[], b: State[], told: ReadonlyMap<string, string>): Map<string, string> {
  const places = new Map([a, b].flatMap((side) => side.map((state, index) => [state, index / side.length] as const)));
  const paths = new Map([...a, ...b].map((state) => [state, withoutWrappers(layerOf(state.name))]));
  const roles = new Map([...a, ...b].map((state) => [state, roleOf(state.name)]));
  const layers = new Map([...told].map(([x, y]) => [layerOf(x), layerOf(y)]));
  const pairs = new Map(told);
  const pairAll = (mayPair: (x: State, y: State) => boolean): void => {
    const taken = new Set(pairs.values());
    const score = (x: State, y: State): number => {
      if (!sameCount(x.value, y.value) || !mayPair(x, y)) return 0;
      // An inserted layer shifts the numbers in a sequence.
      const isNamed = paths.get(x) === paths.get(y) && !/(^|\.)\d+$/.test(paths.get(x)!);
      return (
        EVIDENCE.values * likeness(x.value, y.value) +
        EVIDENCE.name * Number(isNamed) +
        EVIDENCE.neighbour * Number(layers.get(layerOf(x.name)) === layerOf(y.name)) +
        EVIDENCE.update * likeness(x.update, y.update) +
        EVIDENCE.order * (1 - Math.abs(places.get(x)! - places.get(y)!))
      );
    };
    const free = [a.filter(({ name }) => !pairs.has(name)), b.filter(({ name }) => !taken.has(name))] as const;
    for (const [x, y] of matchBest(...free, score)) {
      pairs.set(x.name, y.name);
      layers.set(layerOf(x.name), layerOf(y.name));
    }
  };
  const sameRole = (x: State, y: State): boolean => roles.get(x) === roles.get(y);
  const isConstant = ({ value }: State): boolean => value.max === value.min;
  pairAll((x, y) => sameRole(x, y) && (likeness(x.value, y.value) > 0 || likeness(x.update, y.update) > 0));
  // If the models have different numbers of weights, some are fused, and those are left to the usual pairing.
  pairAll((x, y) => sameRole(x, y) && (a.length === b.length || (isConstant(x) && isConstant(y))));
  return pairs;
}

/** The user's map, and after it the pairs that were found from outside. */
export class OutsideMap extends NameMap {
  readonly pairs: ReadonlyMap<string, string>;

  constructor(
    private readonly given: NameMap,
    a: State[],
    b: State[],
  ) {
    super([], 'map');
    const names = new Set(b.map(({ name }) => name));
    const told = a.map(({ name }) => [name, given.translate(name, (other) => names.has(other))] as const);
    const wanted = (state: State): boolean => !given.leavesOut(state.name);
    const named = new Map(told.flatMap(([name, other]) => (other ? [[name, other]] : [])));
    this.pairs = pairWeights(a.filter(wanted), b.filter(wanted), named);
  }

  /** Worker threads read the runs from their folders, and are used only with an empty map. */
  override get isEmpty(): boolean {
    return false;
  }

  override translate(name: string, exists: (nameInB: string) => boolean): string | null | undefined {
    const found = this.pairs.get(name);
    return found !== undefined && exists(found) ? found : this.given.translate(name, exists);
  }

  override leavesOut(name: string): boolean {
    return this.given.leavesOut(name);
  }

  /** A rule may name a layer, which only the Dump has. */
  override refuseUnused(): void {}
}

/** A step's parameters, and its running statistics, each with the sum of the changes that the calls made to it. */
export function weightsOf({ state, passes }: StepTree): State[] {
  const changes = new Map<string, Row>();
  for (const row of passes.flatMap(({ calls }) => calls.flatMap(({ rows }) => rows.buffer_update))) {
    const key = `${row.name} ${roleOf(row.slot)}`;
    const earlier = changes.get(key);
    changes.set(key, earlier ? sumOf(earlier, row) : row);
  }
  return [...state.values()].flatMap((one) => {
    if (!one.isBuffer) return one;
    const update = changes.get(`${one.value.name} ${roleOf(one.name)}`);
    return roleOf(one.name).startsWith('running_') ? { ...one, update } : [];
  });
}

/** Sketches and samples add up. The norm of the sum is estimated from the sample, which serves to scale an error. */
function sumOf(x: Row, y: Row): Row {
  const added = (key: 'sketch' | 'sample'): Float64Array => Float64Array.from(x[key], (value, i) => value + y[key][i]!);
  const sample = added('sample');
  const count = x.shape.reduce((product, size) => product * size, 1);
  const l2 = Math.hypot(...sample) * Math.sqrt(count / sample.length);
  return { ...x, sketch: added('sketch'), sample, l2, file: '' };
}
