// The rules for those layers of mg-align/nn that have one. They repeat the layers' operations in the same order.
import type { layers } from '@tensorflow/tfjs-layers';
import { Links } from '../../graph/links';
import { add, maximum, minimum, multiply } from './arithmetic';
import { filled, type Bounded } from './bounded';
import { along, leaky, reciprocal } from './curves';
import { biased, times } from './dense';
import { activationRule, following, weightOf } from './layer-rules';
import { mean, sum, type Routes } from './reductions';
import type { Setting, Step } from './rule';
import { sideBySide, stacked, takeRows } from './shapes';

interface Options {
  activation?: unknown;
  norm?: 'both' | 'left' | 'right';
  addSelfLoop?: boolean;
  sym?: boolean;
  renorm?: boolean;
  improved?: boolean;
  useKernel?: boolean;
  k?: number;
  concat?: boolean;
  normalize?: boolean;
}

/** A sparse matrix: row u has the edges [u, v]. */
interface Weighted {
  a: Setting['frame']['a'];
  weights: Bounded;
  presence?: Bounded;
}

const weightsIn = ({ e }: Setting): Bounded | undefined => (e?.width === 1 && e.dtype === 'float32' ? e : undefined);

function matrixOf(setting: Setting): Weighted {
  const { a } = setting.frame;
  return { a, weights: weightsIn(setting) ?? filled({ rows: a.count }, 1), presence: setting.presence };
}

const routesTo = (end: 'sources' | 'targets', { a, presence }: Weighted): Routes => ({
  links: Links.segments(a[end], a.nodeCount),
  presence,
});

const applied = (matrix: Weighted, x: Bounded, reduce = sum): Bounded =>
  reduce(multiply(takeRows(x, matrix.a.targets), matrix.weights), routesTo('sources', matrix));

function withLoops({ a, weights, presence }: Weighted, weight: number): Weighted {
  const loops = { rows: a.nodeCount };
  return {
    a: a.withLoops(),
    weights: stacked(weights, filled(loops, weight)),
    presence: presence && stacked(presence, filled(loops, 1)),
  };
}

function normalised(setting: Setting, options: Options): Weighted {
  const { norm = 'both', addSelfLoop = true, sym = true, renorm = true, improved = false } = options;
  const [loop, loopsFirst] = [improved ? 2 : 1, renorm || norm !== 'both'];
  const matrix = addSelfLoop && loopsFirst ? withLoops(matrixOf(setting), loop) : matrixOf(setting);
  const factorsBy = (end: 'sources' | 'targets'): Bounded => {
    const [degrees, curve] = [sum(matrix.weights, routesTo(end, matrix)), reciprocal(norm === 'both')];
    if (weightsIn(setting)) return along(curve, degrees);
    // Without weights a degree is 0, which gives 0, or at least 1.
    return multiply(along(curve, maximum(degrees, filled(degrees, 1))), minimum(degrees, filled(degrees, 1)));
  };
  const rows = factorsBy('sources');
  let { weights } = matrix;
  if (norm !== 'right') weights = multiply(weights, takeRows(rows, matrix.a.sources));
  if (norm !== 'left')
    weights = multiply(weights, takeRows(sym || norm === 'right' ? rows : factorsBy('targets'), matrix.a.targets));
  return addSelfLoop && !loopsFirst ? withLoops({ ...matrix, weights }, loop) : { ...matrix, weights };
}

function convolution(layer: layers.Layer, options: Options): Step {
  return (x, setting) => {
    const [matrix, kernel] = [normalised(setting, options), weightOf(layer, 'kernel')];
    let h = kernel ? times(x, kernel) : x;
    for (let hop = 0; hop < (options.k ?? 1); hop++) h = applied(matrix, h);
    return h;
  };
}

function sage(layer: layers.Layer, { concat }: Options, reduce: typeof sum): Step {
  return (x, setting) => {
    const own = times(x, weightOf(layer, 'self_kernel')!);
    const others = times(applied(matrixOf(setting), x, reduce), weightOf(layer, 'neighbor_kernel')!);
    return concat ? sideBySide([own, others]) : add(own, others);
  };
}

/** Each gives the value before the bias and the activation. */
const LAYERS = new Map<string, (layer: layers.Layer, options: Options) => Step>([
  ['GCN', convolution],
  ['SGC', convolution],
  ['MeanGraphSage', (layer, options) => sage(layer, options, mean)],
  ['SumGraphSage', (layer, options) => sage(layer, options, sum)],
]);

/** The slope of the graph layers' `leakyRelu`. */
const LEAK = 0.2;

export function graphLayerRule(layer: layers.Layer): Step | undefined {
  const make = LAYERS.get(layer.constructor.name);
  if (!make || !('asPsi' in layer)) return undefined;
  const options = layer.getConfig() as Options;
  const activation =
    options.activation === 'leakyRelu' ? following(leaky(LEAK)) : activationRule(options.activation ?? 'linear');
  if (!activation || options.normalize) return undefined;
  const step = make(layer, options);
  return (x, setting) => activation(biased(step(x, setting), weightOf(layer, 'bias')), setting);
}
