// Folders step_N/rank_M of npy files, as a data set of the samples in them.
import path from 'node:path';
import { InputError } from '../../errors';
import { readBytes, sizeOf } from '../../formats/checkpoint';
import { npyHeaderOf } from '../../formats/npy';
import { numberedEntries } from '../../run/reader';
import { DTYPES, elementCount } from '../../tensor/dtype';
import { namesIn } from '../recognise';
import { entryOf, fromBytes, indexed, transposed, valueOf, type Field, type NDArray, type Source } from '../values';
import { lastOf, locator } from '../window';

const MAX_BYTES = 1 << 30;

function load(file: string): NDArray {
  if (sizeOf(file) > MAX_BYTES) throw new InputError(file, `is over ${MAX_BYTES} bytes long`);
  const { dtype, shape, offset, bigEndian, fortranOrder } = npyHeaderOf(file);
  const width = DTYPES[dtype].bytes;
  const bytes = readBytes(file, offset, elementCount(shape) * width);
  if (bigEndian && width > 1) bytes[width === 2 ? 'swap16' : width === 4 ? 'swap32' : 'swap64']();
  return fortranOrder
    ? transposed(fromBytes(bytes, dtype, shape.toReversed()), [...shape.keys()].reverse())
    : fromBytes(bytes, dtype, shape);
}

/** Each column's file. mg-dump puts the number of the micro-batch in front of their names. */
function batchesIn(folder: string): Map<string, string>[] {
  const passes = new Map<string, Map<string, string>>();
  for (const file of namesIn(folder).filter((name) => name.endsWith('.npy'))) {
    const [, pass = '', column] = /^(?:(\d+)\.(?=input\.|target\.))?(.*)\.npy$/s.exec(file)!;
    passes.set(pass, (passes.get(pass) ?? new Map<string, string>()).set(column!, path.join(folder, file)));
  }
  return [...passes.values()];
}

/** By step, then rank. An array of one entry serves all samples; a batch whose sizes otherwise differ is one sample. */
export function openBatches(folder: string, rank?: number): Source {
  const batches = numberedEntries(folder, 'step').flatMap((step) => {
    const place = path.join(folder, `step_${step}`);
    return (rank === undefined ? numberedEntries(place, 'rank') : [rank]).flatMap((one) =>
      batchesIn(path.join(place, `rank_${one}`)),
    );
  });
  const fields = new Map<string, Field>();
  const counts = batches.map((batch) => {
    const headers = [...batch].map(([name, file]) => ({ name, ...npyHeaderOf(file) }));
    const columns = [...batches[0]!.keys()].join(', ');
    if ([...batch.keys()].join(', ') !== columns)
      throw new InputError(
        path.dirname([...batch.values()][0]!),
        `holds ${[...batch.keys()].join(', ')}, but the first batch ${columns}`,
      );
    const sizes = new Set(headers.map(({ shape }) => shape[0] ?? 1).filter((size) => size !== 1));
    for (const { name, dtype, shape: whole } of headers) {
      const [shape, known] = [sizes.size > 1 ? whole : whole.slice(1), fields.get(name)?.shape];
      const merged = shape.map((size, axis) => (known && known[axis] !== size ? -1 : size));
      fields.set(name, merged.length > 0 ? { type: dtype, shape: merged } : { type: dtype });
    }
    return sizes.size > 1 ? undefined : ([...sizes][0] ?? 1);
  });
  const { size, find } = locator(counts.map((count) => count ?? 1));
  const arraysOf = lastOf((batch) => [...batches[batch]!].map(([name, file]) => [name, load(file)] as const));
  return indexed({
    format: 'batches',
    schema: Object.fromEntries(fields),
    size,
    at(index) {
      const [batch, own] = find(index);
      return Object.fromEntries(
        arraysOf(batch).map(([name, array]) => [
          name,
          valueOf(counts[batch] === undefined ? array : entryOf(array, (array.shape[0] ?? 1) > 1 ? own : 0)),
        ]),
      );
    },
  });
}
