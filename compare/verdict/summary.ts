// The parts of a result that follow from its checks alone, whatever was compared.
import { sameShape, shapeText } from '../../src/tensor/dtype';
import {
  STAGES,
  type Check,
  type Comparison,
  type Coverage,
  type Finding,
  type MetricSummary,
  type Status,
  type TensorInfo,
} from '../model/result';

const CONTEXT_BEFORE = 2;
const CONTEXT_ROWS = 5;

const NO_METRIC: MetricSummary = { steps: 0, firstDivergentStep: null, maxError: null };

export const noMetrics = (): Comparison['metrics'] => ({ loss: NO_METRIC, globalNorm: NO_METRIC, lr: NO_METRIC });

export function coverageOf(paired: number, unpairedA: string[], unpairedB: string[]): Coverage {
  return { paired, onlyA: unpairedA.length, onlyB: unpairedB.length, unpairedA, unpairedB };
}

/** By step, then stage, then place in the walk, then rank. `checks` are in the order of each rank's walk. */
export function earliest(checks: readonly Check[], status: Status): Check | null {
  const order = (x: Check, y: Check): number => x.step - y.step || STAGES.indexOf(x.stage) - STAGES.indexOf(y.stage);
  return checks.filter((check) => check.status === status).sort(order)[0] ?? null;
}

export function contextOf(checks: readonly Check[], focus: Check | null): Check[] {
  if (!focus) {
    const closeness = (check: Check): number => (check.error ?? 0) / check.limit || 0;
    const telling = ['output', 'loss', 'grad', 'tensor'];
    const within = checks.filter((check) => check.status === 'ok' && telling.includes(check.kind));
    return within.sort((x, y) => closeness(y) - closeness(x)).slice(0, 3);
  }
  // A layer's input is mostly the output just before it, and gradients likewise.
  const repeats = (check: Check): boolean => check.kind === 'input' || check.kind === 'grad_output';
  const sameWalk = (check: Check): boolean =>
    check.step === focus.step && check.rank === focus.rank && check.stage === focus.stage;
  const walk = checks.filter((check) => check === focus || (sameWalk(check) && !repeats(check)));
  const start = Math.max(0, Math.min(walk.indexOf(focus) - CONTEXT_BEFORE, walk.length - CONTEXT_ROWS));
  return walk.slice(start, start + CONTEXT_ROWS);
}

export function stagesOf(checks: readonly Check[], first: Check | null): Comparison['stages'] {
  const stages: Comparison['stages'] = {};
  for (const check of checks) {
    if (first && (check.step !== first.step || check.rank !== first.rank)) continue;
    if (check.status === 'doubtful' || !stages[check.stage])
      stages[check.stage] = check.status === 'doubtful' ? 'doubtful' : 'ok';
  }
  if (!first) return stages;
  for (const stage of STAGES.slice(STAGES.indexOf(first.stage))) {
    if (stages[stage]) stages[stage] = stage === first.stage ? 'diverged' : 'inherited';
  }
  return stages;
}

function firstOf(
  checks: readonly Check[],
  id: string,
  describe: (a: TensorInfo, b: TensorInfo) => string | false,
): Finding[] {
  const hits = checks.filter(({ tensorA, tensorB }) => tensorA && tensorB && describe(tensorA, tensorB));
  const [hit] = hits;
  if (!hit) return [];
  const others = new Set(hits.map((check) => check.a)).size - 1;
  return [
    { id, message: `${hit.a}: ${describe(hit.tensorA!, hit.tensorB!) || ''}${others ? ` (and ${others} more)` : ''}` },
  ];
}

function nonFinite(checks: readonly Check[], side: 'A' | 'B', stepped: boolean): Finding[] {
  // -inf that both sides hold in an input is a mask.
  const isMask = (check: Check, tensor: TensorInfo): boolean =>
    !tensor.nan && !check.mismatch && ['input', 'batch', 'buffer'].includes(check.kind);
  for (const check of checks) {
    const tensor = check[`tensor${side}`];
    if (!tensor || tensor.nan + tensor.inf === 0 || isMask(check, tensor)) continue;
    const place = stepped ? ` (step ${check.step}, ${check.stage})` : '';
    return [
      {
        id: 'non-finite',
        message: `first ${tensor.nan ? 'NaN' : 'Inf'} in ${side}: ${side === 'A' ? check.a : check.b}${place}`,
      },
    ];
  }
  return [];
}

/** The first NaN or Inf on each side, and the first mismatch of dtypes and of shapes. */
export function tensorFindings(checks: readonly Check[], stepped: boolean): Finding[] {
  const bothIntegers = (a: TensorInfo, b: TensorInfo): boolean =>
    stepped && a.dtype.includes('int') && b.dtype.includes('int');
  const shaped = checks.filter(
    (check) => check.status !== 'harmless' && !check.measure && !['loss', 'batch'].includes(check.kind),
  );
  return [
    ...nonFinite(checks, 'A', stepped),
    ...nonFinite(checks, 'B', stepped),
    ...firstOf(
      checks,
      'dtype',
      (a, b) => a.dtype !== b.dtype && !bothIntegers(a, b) && `${a.dtype} in A, ${b.dtype} in B`,
    ),
    ...firstOf(
      shaped,
      'shape',
      (a, b) => !sameShape(a.shape, b.shape) && `shape ${shapeText(a.shape)} in A, ${shapeText(b.shape)} in B`,
    ),
  ];
}
