// Writes a state dict as torch.save does, with only the opcodes and classes that weights_only=True allows.
import { append } from '../../collections';
import type { Output } from '../../output';
import { elementCount } from '../../tensor/dtype';
import type { TensorSource } from '../../tensor/source';
import { rowMajorStrides } from '../../tensor/storage';
import { byteLength } from '../../tensor/views';
import { writeZip } from '../zip-writer';
import { STORAGE_CLASSES } from './dtypes';

// Pieces of a protocol 2 pickle, as strings of bytes.
const global = (module: string, name: string): string => `c${module}\n${name}\n`;
const tuple = (...items: string[]): string => `(${items.join('')}t`;
const call = (callable: string, ...args: string[]): string => `${callable}${tuple(...args)}R`;
const FALSE = '\x89';
const ORDERED_DICT = call(global('collections', 'OrderedDict'));

function integer(value: number): string {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64LE(BigInt(value));
  return value < 2 ** 31 ? `J${bytes.toString('latin1', 0, 4)}` : `\x8a\x08${bytes.toString('latin1')}`;
}

function text(value: string): string {
  const bytes = Buffer.from(value).toString('latin1');
  return `X${integer(bytes.length).slice(1)}${bytes}`;
}

function pickledTensor(tensor: TensorSource, key: string): string {
  const { dtype, shape } = tensor;
  const typed = STORAGE_CLASSES[dtype];
  const kind = typed ? global('torch', typed) : global('torch.storage', 'UntypedStorage');
  const storage = `${tuple(text('storage'), kind, text(key), text('cpu'), integer(typed ? elementCount(shape) : byteLength(tensor)))}Q`;
  const strides = rowMajorStrides(shape.map((size) => size || 1));
  const args = [storage, integer(0), tuple(...shape.map(integer)), tuple(...strides.map(integer)), FALSE, ORDERED_DICT];
  if (typed) return call(global('torch._utils', '_rebuild_tensor_v2'), ...args);
  return call(global('torch._utils', '_rebuild_tensor_v3'), ...args, global('torch', dtype));
}

/** A pickled value, and the keys that lead to it. */
type Item = [keys: string[], pickled: string];

function pickledDict(items: Item[]): string {
  const byKey = new Map<string, Item[]>();
  for (const [[key, ...rest], pickled] of items) append(byKey, key!, [rest, pickled]);
  const entries = [...byKey].map(
    ([key, inner]) => text(key) + (inner[0]![0].length > 0 ? pickledDict(inner) : inner[0]![1]),
  );
  return `${ORDERED_DICT}(${entries.join('')}u`;
}

/** One tensor under several names is stored once, and loads as tied weights. `nesting` puts a tensor into inner dicts. */
export function writeTorch(
  output: Output,
  tensors: ReadonlyMap<string, TensorSource>,
  { nesting = (name) => [name] }: { nesting?: (name: string) => string[] } = {},
): Promise<void> {
  const keys = new Map([...new Set(tensors.values())].map((tensor, index) => [tensor, String(index)]));
  const items = [...tensors].map(([name, tensor]): Item => [nesting(name), pickledTensor(tensor, keys.get(tensor)!)]);
  const small = (name: string, content: string): { name: string; parts: Buffer[] } => ({
    name: `archive/${name}`,
    parts: [Buffer.from(content, 'latin1')],
  });
  return writeZip(output, [
    small('data.pkl', `\x80\x02${pickledDict(items)}.`),
    small('byteorder', 'little'),
    ...[...keys].map(([tensor, key]) => ({ name: `archive/data/${key}`, parts: [tensor] })),
    small('version', '3\n'),
  ]);
}
