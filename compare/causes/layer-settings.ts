// Causes that the two layers' recorded settings show.
import { SETTINGS } from '../../src/naming';
import { countOf, normShift } from '../measure';
import type { CallPair } from '../pairing/step';
import { bestFactor, brief, explains, type Diagnosis, type Evidence } from './evidence';

/** The two layers, if they are of one kind and it is their own output or buffer that differs. */
function layersOf({ check, entry }: Evidence, kind: 'output' | 'buffer_update'): CallPair | undefined {
  const call = entry?.call;
  return check.kind === kind && !check.between && call?.a.kind && call.a.kind === call.b.kind ? call : undefined;
}

function differing(
  evidence: Evidence,
  call: CallPair,
  name: 'epsilon' | 'slope' | 'momentum',
): [number, number] | undefined {
  const [a, b] = (['a', 'b'] as const).map((side) => SETTINGS[name](call[side].settings, evidence[side].framework));
  return a !== undefined && b !== undefined && Math.abs(a - b) > 1e-6 * Math.abs(a) ? [a, b] : undefined;
}

/** Whichever of `names` B's layer has among its settings. */
const keyword = (call: CallPair, ...names: string[]): string =>
  names.find((name) => name in call.b.settings) ?? names[0]!;

export const normEpsilon: Diagnosis = (evidence) => {
  const call = layersOf(evidence, 'output');
  const values = call?.a.traits?.group === 'norm' && differing(evidence, call, 'epsilon');
  if (!call || !values) return undefined;
  // A larger epsilon shrinks the output, and changes little else.
  const { pair } = evidence.entry!;
  if (
    (values[0] - values[1]) * (pair.b.l2 - pair.a.l2) <= 0 ||
    pair.error > 30 * normShift(pair) + 4 * evidence.check.limit
  )
    return undefined;
  return {
    id: 'norm-epsilon',
    message: `epsilon is ${brief(values[0])} in ${evidence.a.label} and ${brief(values[1])} in ${evidence.b.label}`,
    fix: `${keyword(call, 'eps', 'epsilon')}=${brief(values[0])} for ${call.b.name} in ${evidence.b.label}`,
  };
};

export const activationSlope: Diagnosis = (evidence) => {
  const call = layersOf(evidence, 'output');
  const values = call?.a.kind === 'leakyRelu' && differing(evidence, call, 'slope');
  if (!call || !values) return undefined;
  return {
    id: 'activation-slope',
    message: `the negative slope is ${brief(values[0])} in ${evidence.a.label} and ${brief(values[1])} in ${evidence.b.label}`,
    fix: `${keyword(call, 'negative_slope', 'alpha')}=${brief(values[0])} for ${call.b.name} in ${evidence.b.label}`,
  };
};

export const bnMomentum: Diagnosis = (evidence) => {
  const call = layersOf(evidence, 'buffer_update');
  const values = call && differing(evidence, call, 'momentum');
  const { a, b, entry } = evidence;
  if (
    !call ||
    !values ||
    Math.abs(bestFactor(entry!.pair.a.sample, entry!.pair.b.sample) / (values[1] / values[0]) - 1) > 0.1
  )
    return undefined;
  const ofOld = call.b.settings.momentum !== values[1];
  return {
    id: 'bn-momentum',
    message: `a batch's weight in the running statistics is ${brief(values[0])} in ${a.label} and ${brief(values[1])} in ${b.label}`,
    fix: `momentum=${brief(ofOld ? 1 - values[0] : values[0])} for ${call.b.name} in ${b.label}${ofOld ? ", where it is the old value's weight" : ''}`,
  };
};

const TRAINING_SWITCH: Record<string, [training: string, evaluation: string]> = {
  pytorch: ['model.train()', 'model.eval()'],
  mindspore: ['net.set_train()', 'net.set_train(False)'],
  tfjs: ['apply(x, { training: true })', 'apply(x, { training: false })'],
};

export const trainEvalMode: Diagnosis = (evidence) => {
  const call = layersOf(evidence, 'output');
  if (call?.a.kind !== 'batchNorm' && call?.a.kind !== 'dropout') return undefined;
  const trains = (side: 'a' | 'b'): boolean =>
    call.a.kind === 'batchNorm'
      ? call[side].rows.buffer_update.length > 0
      : call[side].rows.input[0]?.l2 !== call[side].rows.output[0]?.l2;
  const [a, b] = [trains('a'), trains('b')];
  if (a === b || (call[a ? 'b' : 'a'].settings.training === true && call.a.kind === 'dropout')) return undefined;
  const mode = (training: boolean): string => (training ? 'training' : 'evaluation');
  return {
    id: 'train-eval-mode',
    message: `the layer is in ${mode(a)} mode in ${evidence.a.label} and in ${mode(b)} mode in ${evidence.b.label}`,
    fix: `${TRAINING_SWITCH[evidence.b.framework]?.[Number(!a)] ?? `${mode(a)} mode`} in ${evidence.b.label}`,
  };
};

export const randomness: Diagnosis = (evidence) =>
  layersOf(evidence, 'output')?.a.kind === 'dropout'
    ? {
        id: 'randomness',
        message: 'dropout draws other masks in each run',
        fix:
          evidence.a.framework === evidence.b.framework
            ? 'record both runs with the same --seed'
            : 'set the dropout rate to 0 in both scripts; frameworks never draw the same masks',
      }
    : undefined;

const BIAS_OPTION: Record<string, string> = { pytorch: 'bias', mindspore: 'has_bias', tfjs: 'useBias' };

export const missingBias: Diagnosis = ({ check, entry, a, b }) => {
  const call = entry?.call;
  if (!call || call.a.traits?.group !== 'product' || call.a.state.has('bias') === call.b.state.has('bias'))
    return undefined;
  const inA = call.a.state.has('bias');
  if (check.mismatch !== 'missing') {
    // The outputs must be apart by as much as the bias alone would put them.
    const bias = call[inA ? 'a' : 'b'].state.get('bias')!.value;
    const expected = bias.l2 * Math.sqrt(countOf(entry.pair.a) / countOf(bias));
    if (check.kind !== 'output' || !explains([expected], [entry.pair.distance], 0.75)) return undefined;
  }
  return {
    id: 'missing-bias',
    message: `the layer has a bias in ${(inA ? a : b).label} and none in ${(inA ? b : a).label}`,
    fix: `${BIAS_OPTION[b.framework] ?? 'bias'}=${b.framework === 'tfjs' ? inA : inA ? 'True' : 'False'} for ${call.b.name} in ${b.label}`,
  };
};
