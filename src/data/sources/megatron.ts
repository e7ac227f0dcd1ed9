// Megatron's indexed data set: the tokens in a .bin file, and each sequence's length and place in an .idx file.
import path from 'node:path';
import { InputError } from '../../errors';
import { DTYPES, type DType } from '../../tensor/dtype';
import { megatronPrefix } from '../recognise';
import { fromBytes, indexed, type Row, type Source } from '../values';
import { FileWindow } from '../window';

const CODES: readonly (DType | undefined)[] = [
  undefined,
  'uint8',
  'int8',
  'int16',
  'int32',
  'int64',
  'float64',
  'float32',
  'uint16',
];
const HEADER_BYTES = 34;
const MAX_SEQUENCE_BYTES = 1 << 30;

export function openMegatron([given, other]: string[]): Source {
  if (other)
    throw new InputError(
      path.dirname(other),
      `holds more than one Megatron data set; name one, such as ${path.basename(other)}`,
    );
  const prefix = megatronPrefix(given!)!;
  const [lengths, places, tokens] = ['idx', 'idx', 'bin'].map((end) => new FileWindow(`${prefix}.${end}`)) as [
    FileWindow,
    FileWindow,
    FileWindow,
  ];
  const head = lengths.read(0, HEADER_BYTES, 'the header');
  const [version, type, size] = [head.readBigUInt64LE(9), CODES[head[17]!], Number(head.readBigUInt64LE(18))];
  if (version !== 1n || !type)
    throw new InputError(
      lengths.file,
      type ? `is version ${version}, not 1` : `has the unknown dtype code ${head[17]}`,
    );
  const at = (index: number): Row => {
    const what = `sequence ${index}`;
    const count = lengths.read(HEADER_BYTES + 4 * index, 4, what).readInt32LE();
    const start = Number(places.read(HEADER_BYTES + 4 * size + 8 * index, 8, what).readBigInt64LE());
    if (count * DTYPES[type].bytes > MAX_SEQUENCE_BYTES)
      throw new InputError(lengths.file, `${what} is over ${MAX_SEQUENCE_BYTES} bytes long`);
    return { tokens: fromBytes(tokens.read(start, count * DTYPES[type].bytes, what), type, [count]) };
  };
  if (size > 0) at(size - 1); // Either file being cut short shows here.
  return indexed({ format: 'Megatron', schema: { tokens: { type, shape: [-1] } }, size, at });
}
