// Causes in the weights that a run starts from.
import { norm } from '../../src/collections';
import { squeezed } from '../../src/tensor/dtype';
import { SAMPLE_SIZE, samplePositions } from '../../src/tensor/fingerprint';
import { brief } from '../model/brief';
import { isConstant } from '../model/forms';
import { countOf, statisticsError, type Pair } from '../model/pair';
import { likeness, likenessIfTransposed } from '../pairing/likeness';
import { bestFactor, elementsOf, explains, type Diagnosis, type Evidence } from './evidence';

export const FUSED_QKV = /qkv|query_key_value|in_proj|c_attn|W_pack/i;
export const isQueryOrKey = (names: string): boolean =>
  /(^|[ ._])(w?[qk]|query|key)(_proj)?\.(weight|bias|kernel)/.test(names);

export const transposed: Diagnosis = ({ check, entry, b }) => {
  const [side, other, ...rest] = squeezed(entry?.pair.a.shape ?? []);
  if (check.stage !== 'weights' || !entry || entry.pair.mismatch || !side || side !== other || rest.length > 0)
    return undefined;
  // A small matrix is sampled whole; a large square one at mirrored positions.
  const mirror = (i: number): number =>
    side * side <= SAMPLE_SIZE ? (i % side) * side + Math.floor(i / side) : (i + SAMPLE_SIZE / 2) % SAMPLE_SIZE;
  const mirrored = [...entry.pair.b.sample].map((_, i, sample) => sample[mirror(i)]!);
  if (!explains(entry.pair.a.sample, mirrored, 0.02)) return undefined;
  return {
    id: 'transposed',
    miss: 0,
    message: `${b.label} holds the transpose of this matrix`,
    fix: `transpose ${check.b} when loading it in ${b.label}`,
  };
};

/** Unrelated values of like size are 1.4 apart. */
const UNRELATED = 0.7;

/** The two weights, if they are those that the runs start from. */
function startingPair(evidence: Evidence): Pair | undefined {
  const { check } = evidence;
  return check.stage === 'weights' && check.step === 1 && !check.settings ? elementsOf(evidence) : undefined;
}

export const initialValues: Diagnosis = (evidence) => {
  const [pair, { check, a, b }] = [startingPair(evidence), evidence];
  if (!pair || isConstant(pair.a) === isConstant(pair.b)) return undefined;
  const [untouched, value] = isConstant(pair.a) ? [a, pair.a.max] : [b, pair.b.max];
  return {
    id: 'weights-not-loaded',
    message: `every value is ${brief(value)} in ${untouched.label}, as it is before any weights are loaded`,
    fix: `load ${untouched === a ? check.a : check.b} in ${untouched.label}; its name may differ from the one in the checkpoint`,
  };
};

export const weightsNotLoaded: Diagnosis = (evidence) => {
  const [pair, { a, b, check, others = [] }] = [startingPair(evidence), evidence];
  if (!pair || pair.error < UNRELATED) return undefined;
  const cosine = (bestFactor(pair.a.sketch, pair.b.sketch) * norm(pair.a.sketch)) / norm(pair.b.sketch);
  if (Math.abs(cosine) > 0.6 && pair.b.max !== pair.b.min) return undefined;
  if (others.some((one) => one.check.kind === 'param' && one.within && !isConstant(one.pair.a)))
    return {
      id: 'weights-not-loaded',
      symptom: true,
      message: 'other weights agree, but this one has unrelated values, as if it was not loaded',
      fix: `load ${check.b} in ${b.label}; its name may differ from the one in the checkpoint`,
    };
  return {
    id: 'weights-not-loaded',
    symptom: true,
    message: 'the runs start from unrelated values',
    fix: `load the initial weights of ${a.label} in ${b.label}, as mg-dump --replay does${a.framework === b.framework ? ', or record both with the same --seed' : ''}`,
  };
};

/** B holds here what A holds elsewhere, and the other way round. */
export const swappedTensors: Diagnosis = (evidence) => {
  const { check, entry, others = [], b } = evidence;
  const isWeight = check.stage === 'weights';
  const pair = isWeight && entry?.pair.statistical ? entry.pair : elementsOf(evidence);
  if (!pair || (!pair.statistical && pair.error < 0.1)) return undefined;
  // A matrix that one side stores transposed can be recognised only by its statistics, which must then be the same.
  const holds = ({ a }: Pair, { b: there }: Pair): boolean =>
    (!pair.statistical && likeness(a, there) > 0) ||
    (isWeight && likenessIfTransposed(a, there) > 0 && statisticsError({ ...pair, a, b: there }) <= check.limit);
  const twin = others.find(
    (other) =>
      !other.within &&
      other.pair !== pair &&
      other.check.kind === check.kind &&
      holds(pair, other.pair) &&
      holds(other.pair, pair),
  );
  if (!twin) return undefined;
  const [x, y] = [check, twin.check].map(({ b: name, slot }) =>
    slot && check.b === twin.check.b ? `${check.kind} ${slot}` : name,
  );
  return {
    id: 'swapped-tensors',
    miss: 0,
    message: `${x} and ${y} have changed places in ${b.label}`,
    fix: `exchange them${check.stage === 'weights' ? ' when loading the weights' : ''} in ${b.label}`,
  };
};

/** The same values in another order, in a weight for which two orders of the rows are in use. */
export const rowLayout: Diagnosis = (evidence) => {
  const [pair, { check, others = [], b }] = [elementsOf(evidence), evidence];
  if (!pair || check.stage !== 'weights' || statisticsError(pair) > check.limit) return undefined;
  const names = `${check.a} ${check.b}`;
  const columns = pair.a.shape[1] ?? 1;
  // Rows that were moved whole leave the first one where it was, in both of these.
  const keepsFirstRow = samplePositions(countOf(pair.a)).every(
    (position, i) => position >= columns || pair.a.sample[i] === pair.b.sample[i],
  );
  if (!keepsFirstRow) return undefined;
  if (FUSED_QKV.test(names))
    return {
      id: 'qkv-layout',
      message:
        'the same rows are in another order: query, key and value in blocks on one side, and head by head on the other',
      fix: `regroup the rows of ${check.b} for ${b.label}, as mg-convert --to does`,
    };
  const valuesDiffer = others.some(
    (other) => !other.within && /(^|[._])(w?v|value)(_proj)?\./.test(other.check.a) && other.check.stage === 'weights',
  );
  if (!isQueryOrKey(names) || valuesDiffer) return undefined;
  return {
    id: 'rope-layout',
    message:
      'the rows of each head are in another order, as between rotary embeddings that pair neighbours and those that pair halves',
    fix: `permute the query and key rows for ${b.label}, as mg-convert --to does, or use the other rotary layout`,
  };
};

export const lostTie: Diagnosis = ({ check, entry, a, b }) => {
  const tie = check.stage === 'weights' ? entry?.state?.tie : undefined;
  if (!tie) return undefined;
  const [tied, apart, name] = tie.side === 'a' ? [a, b, check.b] : [b, a, check.a];
  return {
    id: 'lost-tie',
    miss: 0,
    message: `${name} and ${tie.with} are tied in ${tied.label}, and are two weights in ${apart.label}`,
    fix: `${tie.side === 'a' ? 'use one parameter for both' : 'give each a parameter of its own'} in ${b.label}`,
  };
};
