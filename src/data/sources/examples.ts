// TFRecord files of tf.train.Example. They have no schema, so one pass finds it.
import { InputError } from '../../errors';
import { bytesIn, fieldsOf, varintAt } from '../../formats/protobuf';
import { recordsIn } from '../../formats/tfrecord';
import { blank, fromBytes, valueOf, type Field, type NDArray, type Row, type Source } from '../values';

const KINDS = ['bytes', 'float32', 'int64'] as const;

interface Feature {
  type: (typeof KINDS)[number];
  /** Byte strings, or numbers as they are packed. */
  parts: (Buffer | bigint)[];
}

function* featuresIn(file: string): Generator<Map<string, Feature>, void> {
  let index = 0;
  for (const record of recordsIn(file)) {
    const features = new Map<string, Feature>();
    try {
      for (const entry of bytesIn(fieldsOf(record), 1)
        .flatMap((map) => bytesIn(fieldsOf(map), 1))
        .map(fieldsOf)) {
        const [list] = fieldsOf(bytesIn(entry, 2)[0]!);
        if (list)
          features.set(bytesIn(entry, 1)[0]!.toString(), {
            type: KINDS[list.number - 1]!,
            parts: fieldsOf(list.value as Buffer).map(({ value }) => value),
          });
      }
    } catch {
      throw new InputError(file, `record ${index} is not a tf.train.Example`);
    }
    yield features;
    index++;
  }
}

function countOf({ type, parts }: Feature): number {
  let count = 0;
  for (const part of parts) {
    if (typeof part === 'bigint' || type === 'bytes') count++;
    else if (type === 'float32') count += part.length >> 2;
    else for (let at = 0; at < part.length; at++) count += 1 - (part[at]! >> 7);
  }
  return count;
}

function integersOf(feature: Feature): NDArray {
  const array = blank('int64', [countOf(feature)]);
  const [wide, words] = [array.data as BigInt64Array, new Int32Array(array.data.buffer)];
  let next = 0;
  for (const part of feature.parts) {
    if (typeof part === 'bigint') wide[next++] = part;
    else
      for (let at = 0; at < part.length; next++) {
        // Most are small, and a bigint for each would be slow.
        let [value, end] = [0, at];
        do value |= (part[end]! & 0x7f) << (7 * (end - at));
        while (part[end++]! > 0x7f && end - at < 4);
        if (part[end - 1]! > 0x7f) [wide[next], at] = varintAt(part, at);
        else [words[2 * next], at] = [value, end];
      }
  }
  return array;
}

/** A feature that always has one value is a scalar. Several byte strings become a JSON list of texts. */
export function openExamples(files: string[]): Source {
  const seen = new Map<string, { type: Feature['type']; rows: number; counts: Set<number> }>();
  let size = 0;
  for (const file of files) {
    let index = 0;
    for (const features of featuresIn(file)) {
      for (const [name, feature] of features) {
        const known = seen.get(name) ?? seen.set(name, { type: feature.type, rows: 0, counts: new Set() }).get(name)!;
        if (known.type !== feature.type)
          throw new InputError(
            file,
            `record ${index} has ${name} as ${feature.type}, and those before it as ${known.type}`,
          );
        known.rows++;
        known.counts.add(countOf(feature));
      }
      [size, index] = [size + 1, index + 1];
    }
  }
  const fields = [...seen]
    .sort(([x], [y]) => (x < y ? -1 : 1))
    .map(([name, { type, rows, counts }]): [string, Field] => {
      const count = (rows === size && counts.size === 1 && [...counts][0]) || -1;
      return [
        name,
        type === 'bytes'
          ? { type: [...counts].some((one) => one > 1) ? 'string' : type }
          : count === 1
            ? { type }
            : { type, shape: [count] },
      ];
    });
  const valueFor = ({ type, shape }: Field, parts: Feature['parts'] = []): Row[string] => {
    if (type === 'string' || type === 'bytes')
      return type === 'string'
        ? JSON.stringify(parts.map(String))
        : ((parts[0] as Buffer | undefined) ?? new Uint8Array(0));
    const bytes = type === 'float32' ? Buffer.concat(parts as Buffer[]) : undefined;
    const array = bytes
      ? fromBytes(bytes.subarray(0, bytes.length & ~3), type, [bytes.length >> 2])
      : integersOf({ type: 'int64', parts });
    return shape ? array : valueOf({ ...array, shape: [] });
  };
  return {
    format: 'TFRecord',
    schema: Object.fromEntries(fields),
    size,
    *rows() {
      for (const file of files)
        for (const features of featuresIn(file))
          yield Object.fromEntries(fields.map(([name, field]) => [name, valueFor(field, features.get(name)?.parts)]));
    },
  };
}
