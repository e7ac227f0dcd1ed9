// Saves and loads a model's weights, each format with the names and layout that its own framework uses.
import tf from '../../runtime/tf';
import { andMore } from '../../collections';
import { InputError } from '../../errors';
import { openCheckpoint } from '../../formats/open-checkpoint';
import { outputFormat } from '../../formats/save-checkpoint';
import { parameterName, parameterRole } from '../../frameworks/names';
import { writeFiles } from '../../output';
import { sameShape, shapeText, type DType } from '../../tensor/dtype';
import { readValues, tensorFrom, type TensorSource } from '../../tensor/source';
import type { Weight } from '../compiler/weights';

const CONVENTIONS = ['tfjs', 'pytorch', 'mindspore'] as const;
const BY_FORMAT = {
  tfjs: 'tfjs',
  npz: 'tfjs',
  npy: 'tfjs',
  torch: 'pytorch',
  safetensors: 'pytorch',
  mindspore: 'mindspore',
} as const;
const SHARD_BYTES = 5e9;

function spelling(
  { name, kind }: Weight,
  convention: (typeof CONVENTIONS)[number],
): { name: string; transposed: boolean } {
  if (convention === 'tfjs') return { name, transposed: false };
  const path = name.split('/');
  const local = path.pop()!;
  const translates = kind === 'linear' || kind === 'embedding' || kind?.endsWith('Norm');
  const role = translates ? parameterRole(kind, local) : local;
  const own = translates && convention === 'mindspore' ? parameterName(kind, role, convention) : role;
  return { name: [...path, own].join('.'), transposed: kind === 'linear' && local === 'kernel' };
}

export async function saveWeights(weights: readonly Weight[], given: string, overwrite: boolean): Promise<void> {
  const { file, format } = outputFormat(given);
  const tensors = weights.map((weight) => {
    const { name, transposed } = spelling(weight, BY_FORMAT[format.name]);
    const { variable } = weight;
    const values = tf.tidy(() => (transposed ? tf.transpose(variable) : variable).dataSync());
    return [
      name,
      tensorFrom(values, variable.dtype as DType, transposed ? variable.shape.toReversed() : variable.shape),
    ] as const;
  });
  await writeFiles(format.files(file, new Map(tensors), { strings: new Map(), shardBytes: SHARD_BYTES }), {
    overwrite,
  });
}

/** Keras puts the model's name before every weight's and ":0" after it. `scope` is what ours have in front instead. */
function rescoped(
  tensors: Map<string, TensorSource>,
  weights: readonly Weight[],
  scope: string,
): Map<string, TensorSource> {
  const plain = [...tensors].map(
    ([name, tensor]) =>
      [
        name
          .replace(/:0$/, '')
          .replace(/lstm_cell(_\d+)?\//, '')
          .replace(/lstm_\d+\//, 'lstm/'),
        tensor,
      ] as const,
  );
  const known = new Set(weights.flatMap((weight) => CONVENTIONS.map((one) => spelling(weight, one).name)));
  if (plain.some(([name]) => known.has(name)) || new Set(plain.map(([name]) => name.split(/[./]/)[0])).size > 1)
    return new Map(plain);
  return new Map(
    plain.map(([name, tensor]) => [
      name.replace(/^[^./]+([./])/, (_, separator: string) => scope && scope + separator),
      tensor,
    ]),
  );
}

/** Changes no weight unless all of them fit. */
export async function loadWeights(weights: readonly Weight[], file: string, scope?: string): Promise<void> {
  const stored = (await openCheckpoint(file)).tensors;
  const tensors = scope === undefined ? stored : rescoped(stored, weights, scope);
  const hint = 'to fit other names, save these weights and pass that file to mg-convert --like';
  const places = weights.map((weight) =>
    CONVENTIONS.map((one) => spelling(weight, one)).find(({ name }) => tensors.has(name)),
  );
  const missing = weights.filter((_, index) => !places[index]).map(({ name }) => name);
  if (missing.length > 0) throw new InputError(file, `lacks ${andMore(missing)}; ${hint}`);
  const used = new Set(places.map((place) => place!.name));
  const extra = [...tensors.keys()].filter((name) => !used.has(name) && !name.endsWith('.num_batches_tracked'));
  if (extra.length > 0) throw new InputError(file, `holds ${andMore(extra)}, which the model does not have; ${hint}`);
  const values: Float64Array[] = [];
  for (const [index, { variable }] of weights.entries()) {
    const { name, transposed } = places[index]!;
    const [tensor, wanted] = [tensors.get(name)!, transposed ? variable.shape.toReversed() : variable.shape];
    if (!sameShape(tensor.shape, wanted))
      throw new InputError(
        file,
        `${name} has the shape ${shapeText(tensor.shape)}, but the model needs ${shapeText(wanted)}`,
      );
    values.push(await readValues(tensor));
  }
  for (const [index, { variable }] of weights.entries()) {
    const { name, transposed } = places[index]!;
    tf.tidy(() => {
      const data = variable.dtype === 'float32' ? new Float32Array(values[index]!) : new Int32Array(values[index]!);
      const stored = tf.tensor(data, [...tensors.get(name)!.shape], variable.dtype);
      variable.assign(transposed ? tf.transpose(stored) : stored);
    });
  }
}
