// Reader and writer of safetensors: the length of a JSON header, the header, and the data.
// The npm package of this name cannot write or stream, and throws on __metadata__.
import { blaming, InputError } from '../errors';
import type { Output } from '../output';
import { DTYPES, type DType } from '../tensor/dtype';
import type { TensorSource } from '../tensor/source';
import { openFile, storedTensor } from '../tensor/storage';
import { byteLength } from '../tensor/views';
import { addTensor, emptyCheckpoint, isCount, isShape, readBytes, sizeOf, type Checkpoint } from './checkpoint';

const MAX_HEADER_BYTES = 100_000_000;
const METADATA = '__metadata__';

const TYPE_NAMES: Record<DType, string> = {
  float64: 'F64',
  float32: 'F32',
  float16: 'F16',
  bfloat16: 'BF16',
  float8_e4m3fn: 'F8_E4M3',
  float8_e4m3fnuz: 'F8_E4M3FNUZ',
  float8_e5m2: 'F8_E5M2',
  float8_e5m2fnuz: 'F8_E5M2FNUZ',
  int8: 'I8',
  int16: 'I16',
  int32: 'I32',
  int64: 'I64',
  uint8: 'U8',
  uint16: 'U16',
  uint32: 'U32',
  uint64: 'U64',
  bool: 'BOOL',
};

/** Counts the keys of a valid JSON object. JSON.parse would let a repeated key replace the first in silence. */
function countKeys(json: string): number {
  let [depth, keys, inString] = [0, 0, false];
  for (let i = 0; i < json.length; i++) {
    const character = json[i];
    if (character === '"') inString = !inString;
    else if (inString) i += Number(character === '\\');
    else if (character === ':') keys += Number(depth === 1);
    else depth += Number(character === '{') - Number(character === '}');
  }
  return keys;
}

function readHeader(file: string, size: number): { header: Record<string, unknown>; start: number } {
  if (size < 8) throw new InputError(file, 'is truncated');
  const length = readBytes(file, 0, 8).readBigUInt64LE();
  if (length > MAX_HEADER_BYTES)
    throw new InputError(file, `claims a header of ${length} bytes (limit ${MAX_HEADER_BYTES})`);
  if (length > size - 8)
    throw new InputError(file, `is truncated: it claims a header of ${length} bytes, but ${size - 8} follow`);
  const json = readBytes(file, 8, Number(length)).toString();
  const header = blaming(`${file} (header)`, (): unknown => JSON.parse(json));
  if (typeof header !== 'object' || header === null || Array.isArray(header))
    throw new InputError(file, 'has a header that is no JSON object');
  if (countKeys(json) !== Object.keys(header).length)
    throw new InputError(file, 'has a header that names a tensor twice');
  return { header: header as Record<string, unknown>, start: 8 + Number(length) };
}

export function readSafetensors(file: string): Checkpoint {
  const size = sizeOf(file);
  const {
    header: { [METADATA]: metadata, ...header },
    start,
  } = readHeader(file, size);
  const checkpoint = emptyCheckpoint('safetensors');
  const entries = Object.entries(header).map(([name, entry]) => {
    const { dtype: type, shape, data_offsets: offsets } = Object(entry) as Record<string, unknown>;
    const [begin, end] = Array.isArray(offsets) ? (offsets as unknown[]) : [];
    if (typeof type === 'string' && isShape(shape) && isCount(begin) && isCount(end) && begin <= end)
      return { name, type, shape, begin, end };
    throw new InputError(file, `has a damaged description of the tensor "${name}"`);
  });
  let reached = 0;
  for (const { name, type, shape, begin, end } of entries.sort((x, y) => x.begin - y.begin || x.end - y.end)) {
    if (start + end > size)
      throw new InputError(file, `is truncated: the tensor "${name}" ends at byte ${start + end}, the file at ${size}`);
    if (begin !== reached) throw new InputError(file, `has a gap or an overlap before the tensor "${name}"`);
    reached = end;
    const dtype = (Object.keys(TYPE_NAMES) as DType[]).find((known) => TYPE_NAMES[known] === type);
    if (!dtype) checkpoint.unreadable.set(name, `its type is ${type.slice(0, 40)}`);
    else if (byteLength({ dtype, shape }) === end - begin)
      addTensor(
        checkpoint,
        name,
        storedTensor(dtype, shape, { open: () => openFile(file), offset: start + begin }),
        file,
      );
    else
      throw new InputError(
        file,
        `the tensor "${name}" needs ${byteLength({ dtype, shape })} bytes but has ${end - begin}`,
      );
  }
  if (start + reached !== size) throw new InputError(file, `has ${size - start - reached} bytes after its last tensor`);
  for (const [key, value] of Object.entries(Object(metadata) as object)) {
    if (typeof value !== 'string') continue;
    // save_model keeps one of several tied weights, and notes the others here.
    const tied = checkpoint.tensors.has(key) || key === 'format' ? undefined : checkpoint.tensors.get(value);
    if (tied) checkpoint.tensors.set(key, tied);
    else checkpoint.strings.set(key, value);
  }
  return checkpoint;
}

export function writeSafetensors(
  output: Output,
  tensors: ReadonlyMap<string, TensorSource>,
  metadata: ReadonlyMap<string, string>,
): Promise<void> {
  // Wide types go first, which keeps every tensor aligned. The header is in the data's order, as MindSpore requires.
  const ordered = [...tensors].sort(([, x], [, y]) => DTYPES[y.dtype].bytes - DTYPES[x.dtype].bytes);
  let end = 0;
  const entries = ordered.map(([name, tensor]): [string, unknown] => [
    name,
    { dtype: TYPE_NAMES[tensor.dtype], shape: tensor.shape, data_offsets: [end, (end += byteLength(tensor))] },
  ]);
  if (metadata.size > 0) entries.unshift([METADATA, Object.fromEntries(metadata)]);
  const json = `{${entries.map((entry) => entry.map((part) => JSON.stringify(part)).join(':')).join(',')}}`;
  const header = Buffer.alloc(8 + 8 * Math.ceil(Buffer.byteLength(json) / 8), ' ');
  header.writeBigUInt64LE(BigInt(header.length - 8));
  header.write(json, 8);
  return ordered.reduce((done, [, tensor]) => done.then(() => output.write(tensor)), output.write(header));
}
