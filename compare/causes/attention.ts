// Computes attention from A's whole queries, keys and values, finds the settings that give each run's result, and
// names those that differ. It needs the tensors of A's module; of B's result it needs only the sample.
import { norm } from '../../src/collections';
import { unravel } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { brief } from '../model/brief';
import { countOf } from '../model/pair';
import { biasesOf } from './attention-biases';
import {
  attend,
  scaleOf,
  type AttentionInputs,
  type AttentionSettings,
  type Bias,
  type Mask,
} from './attention-formula';
import { attentionInputs, masksOf } from './attention-inputs';
import { gapsOf, type Candidate, type Diagnosis, type Evidence } from './evidence';
import { headGroupingCause } from './masks';
import { POSITION_FACTORS, ROUND_BASES } from './rotary-table';
import { cheapest, divisorsOf, minimise } from './search';
import { forwardPairOf, makerOf } from './site';

/** The formula is computed some hundreds of times, each at a cost of keys × head size for each sampled element. */
const MAX_KEYS_TIMES_HEAD_SIZE = 2 ** 15;
/** A fit must leave no more than this share of the difference, on each side. */
const ATTENTION_MISS = 0.05;
/** A fit that leaves less is not worth improving. */
const EXACT = 0.002;
/** A change is kept only if it cuts what is left to this share, so that no setting moves to fit noise. */
const IMPROVEMENT = 0.98;
/** Each round changes one setting. */
const MAX_ROUNDS = 8;
/** Every window up to this size is tried, and beyond it the powers of 2. */
const SMALL_WINDOW = 32;
/** What code gives to the scores of hidden keys. A finite one fails when the other scores are as low. */
const FILLS = [-Infinity, -1e9, -1e6, -1e5, -1e4, -1e3, -100, 0];
const HEAD_SIZES = { least: 2, most: 256 };

type Change = Partial<AttentionSettings>;
type Cost = (settings: AttentionSettings) => number;

/** The changes of a setting that has few values. */
function choices(inputs: AttentionInputs, masks: Mask[], biases: Bias[], now: AttentionSettings): Change[] {
  const { width, keyWidth, keyLength, queryLength, table } = inputs;
  const isSelf = keyLength === queryLength;
  const windows = Array.from({ length: keyLength - 1 }, (_, k) => k + 1).filter(
    (size) => size <= SMALL_WINDOW || Number.isInteger(Math.log2(size)),
  );
  const rotary: Change[] = [
    { direction: now.direction === 1 ? -1 : 1 },
    ...[1, 0.5, 0.25].map((rotated) => ({ rotated })),
    ...(table ? (['columns', 'pairs'] as const) : ROUND_BASES).map((angles) => ({ angles })),
    ...(table ? [] : [1, ...POSITION_FACTORS]).map((positionFactor) => ({ positionFactor })),
  ];
  return [
    { causal: !now.causal },
    ...[undefined, ...masks].map((mask) => ({ mask })),
    { causal: false, mask: undefined },
    ...[undefined, ...biases].map((bias) => ({ bias, biasFactor: 1 })),
    ...(now.bias ? [{ biasFactor: -now.biasFactor }] : []),
    ...[Infinity, ...windows].map((window) => ({ window })),
    ...(keyWidth < width ? [{ tiled: !now.tiled }] : []),
    ...(isSelf && keyWidth === width ? (['in three blocks', 'head by head'] as const).map((fused) => ({ fused })) : []),
    ...(isSelf ? (['none', 'halves', 'neighbours'] as const).map((pairing) => ({ pairing })) : []),
    ...(now.pairing === 'none' ? [] : rotary),
    { splitByView: !now.splitByView },
    { joinedByView: !now.joinedByView },
    { splitByView: true, joinedByView: true },
    ...FILLS.map((fill) => ({ fill })),
    { cap: Infinity },
    { scale: undefined },
    // T5 does not scale its scores.
    { scale: 1 },
  ];
}

/** The best change of the scale, of the cap, and of the factor on the bias. */
function adjustments(now: AttentionSettings, cost: Cost): Change[] {
  return [
    { scale: minimise(1e-3, 10, (scale) => cost({ ...now, scale })) },
    { cap: minimise(0.5, 500, (cap) => cost({ ...now, cap })) },
    ...(now.bias ? [{ biasFactor: minimise(1e-2, 100, (biasFactor) => cost({ ...now, biasFactor })) }] : []),
  ];
}

/** Makes the best single change again and again, for as long as that helps. */
function descend(
  start: AttentionSettings,
  cost: Cost,
  changes: (now: AttentionSettings) => Change[],
): AttentionSettings {
  let [now, left] = [start, cost(start)];
  for (let round = 0; round < MAX_ROUNDS && left > EXACT; round++) {
    const from = now;
    const best = cheapest(
      changes(from).map((change) => ({ ...from, ...change })),
      cost,
    );
    if (!(best.cost < IMPROVEMENT * left)) break;
    [now, left] = [best.option, best.cost];
  }
  return now;
}

/** Scales are usually 1 / √n and caps are round numbers, so such a value is preferred if it fits as well. */
function tidied(found: AttentionSettings, cost: Cost): AttentionSettings {
  const scales = [Math.round(scaleOf(found) ** -2) ** -0.5, found.scale];
  const caps = [Number(found.cap.toPrecision(2)), found.cap];
  const options = scales.flatMap((scale) => caps.map((cap) => ({ ...found, scale, cap })));
  return options.find((option) => cost(option) <= Math.max(cost(found), EXACT)) ?? found;
}

function scaleText(settings: AttentionSettings): string {
  const [scale, root] = [scaleOf(settings), Math.round(scaleOf(settings) ** -2)];
  return root > 1 && root ** -0.5 === scale ? `1/√${root}` : brief(scale, 3);
}

function causeOf(
  key: keyof AttentionSettings,
  x: AttentionSettings,
  y: AttentionSettings,
  evidence: Evidence,
): Candidate {
  const { a, b } = evidence;
  const stated = (
    id: string,
    subject: string,
    words: (settings: AttentionSettings) => string,
    advice = '',
  ): Candidate => ({
    id,
    message: `${subject} ${words(x)} in ${a.label}, and ${words(y)} in ${b.label}`,
    fix: `change ${b.label} so that ${subject} ${words(x)}${advice}`,
  });
  switch (key) {
    case 'tiled':
      return headGroupingCause(evidence);
    case 'headSize':
      return stated('head-grouping', 'each head has', ({ headSize }) => `${headSize} dimensions`);
    case 'fused':
      return stated(
        'qkv-layout',
        'queries, keys and values are read',
        ({ fused }) => fused,
        ', or regroup the rows of its fused weight',
      );
    case 'splitByView':
    case 'joinedByView':
      return stated('permuted', `the heads are ${key === 'splitByView' ? 'split' : 'joined'} by`, (one) =>
        one[key] ? 'a reshape alone' : 'a reshape and a transpose',
      );
    case 'fill':
      return stated('mask', "the mask's fill value is", ({ fill }) => (fill === -Infinity ? '-inf' : String(fill)));
    case 'scale':
      return stated('attention-scale', 'the scores are multiplied by', scaleText);
    case 'cap':
      return stated('soft-cap', 'the scores have', ({ cap }) =>
        cap === Infinity ? 'no cap' : `a tanh cap of ${brief(cap, 3)}`,
      );
    case 'bias':
      return stated('position-bias', 'the scores get', ({ bias }) => bias?.name ?? 'no position bias');
    case 'biasFactor':
      return stated('position-bias', 'the position bias is multiplied by', ({ biasFactor }) => brief(biasFactor, 3));
    case 'causal':
      return stated('mask', 'attention has', ({ causal }) => (causal ? 'a causal mask' : 'no causal mask'));
    case 'mask':
      return stated('mask', 'attention has', ({ mask }) => mask?.name ?? 'no mask passed to it');
    case 'window':
      return stated('mask', 'attention has', ({ window }) =>
        window === Infinity ? 'no sliding window' : `a sliding window of ${window}`,
      );
    case 'pairing':
      return stated('rope-layout', 'the rotary embedding', ({ pairing }) =>
        pairing === 'none' ? 'is not applied' : `pairs ${pairing}`,
      );
    case 'direction':
      return stated('rope-layout', 'the rotary embedding turns', ({ direction }) =>
        direction > 0 ? 'forwards' : 'backwards',
      );
    case 'rotated':
      return stated('rope-layout', 'the rotary embedding turns', ({ rotated }) => `${100 * rotated}% of each head`);
    case 'positionFactor':
      return stated('rope-scaling', 'the rotary positions are divided by', ({ positionFactor }) =>
        brief(1 / positionFactor),
      );
    case 'angles':
      return typeof x.angles === 'number'
        ? stated('rope-base', 'the base of the rotary frequencies is', ({ angles }) => String(angles))
        : stated('rope-layout', 'the rotary table is read by', ({ angles }) => String(angles));
  }
}

export const attentionSettings: Diagnosis = (evidence) => {
  const [pair, maker] = [forwardPairOf(evidence), makerOf(evidence)];
  if (!pair || !maker) return undefined;
  const { shape } = pair.a;
  // A module that has a dropout layer shows its weights before its result: batch, head, query, key.
  const areWeights = shape.length === 4 && pair.a.min >= 0 && pair.a.max <= 1;
  if (!areWeights && shape.length !== 3) return undefined;
  const inputs = attentionInputs(evidence, maker.a, areWeights ? [shape[0]!, shape[2]!] : shape);
  if (!inputs || (areWeights && inputs.keyLength !== shape[3])) return undefined;
  const knownSize = areWeights ? inputs.width / shape[1]! : undefined;
  const masks = masksOf(evidence, maker.a, pair.a.shape[0]!, inputs);
  const biases = biasesOf(evidence, maker.a, inputs);
  const probes = samplePositions(countOf(pair.a)).map((place) => {
    const [sequence, second, third, key] = unravel(place, shape) as [number, number, number, number?];
    return knownSize
      ? { sequence, position: third, column: second * knownSize, key }
      : { sequence, position: second, column: third };
  });
  const gap = norm(gapsOf(pair));
  const [costA, costB] = [pair.a, pair.b].map(
    ({ sample }): Cost =>
      (settings) =>
        norm(attend(inputs, settings, probes).map((value, i) => value - sample[i]!)) / gap,
  ) as [Cost, Cost];

  // A head size that the module states is tried alone.
  const sizes = divisorsOf(inputs.keyWidth).filter(
    (size) =>
      size === (knownSize ?? size) &&
      size >= HEAD_SIZES.least &&
      size <= HEAD_SIZES.most &&
      size * inputs.keyLength <= MAX_KEYS_TIMES_HEAD_SIZE,
  );
  const stated = sizes.filter((size) => size === maker.a.settings.head_dim);
  const starts = (stated.length > 0 ? stated : sizes).map((headSize): AttentionSettings => ({
    headSize,
    fused: 'in three blocks',
    tiled: false,
    splitByView: false,
    joinedByView: false,
    fill: -Infinity,
    scale: undefined,
    cap: Infinity,
    mask: undefined,
    bias: undefined,
    biasFactor: 1,
    causal: false,
    window: Infinity,
    pairing: 'none',
    direction: 1,
    angles: inputs.table ? 'columns' : 10_000,
    positionFactor: 1,
    rotated: 1,
  }));
  if (starts.length === 0) return undefined;
  const discrete = (now: AttentionSettings): Change[] => choices(inputs, masks, biases, now);
  const all = (cost: Cost) => (now: AttentionSettings) => [
    ...discrete(now),
    ...sizes.map((headSize) => ({ headSize })),
    ...adjustments(now, cost),
  ];
  // The scale and the cap come last: a small scale would blur the attention, and so half fit any wrong choice.
  const rough = cheapest(
    starts.map((start) => descend(start, costA, discrete)),
    costA,
  ).option;
  let x = tidied(descend(rough, costA, all(costA)), costA);
  if (!(costA(x) < ATTENTION_MISS)) return undefined;
  let y = tidied(descend(x, costB, all(costB)), costB);
  if (!(costB(y) < ATTENTION_MISS)) return undefined;

  const keys = Object.keys(x) as (keyof AttentionSettings)[];
  // A setting that one side's numbers leave open is taken to be the other side's.
  for (const key of keys) {
    if (costB({ ...y, [key]: x[key] }) < ATTENTION_MISS) y = { ...y, [key]: x[key] };
    else if (costA({ ...x, [key]: y[key] }) < ATTENTION_MISS) x = { ...x, [key]: y[key] };
  }
  const causes = keys.filter((key) => x[key] !== y[key]).map((key) => causeOf(key, x, y, evidence));
  if (causes.length === 0) return undefined;
  const joined = (part: 'message' | 'fix'): string => causes.map((cause) => cause[part]).join('; ');
  return { id: causes[0]!.id, message: joined('message'), fix: joined('fix'), miss: Math.max(costA(x), costB(y)) };
};
