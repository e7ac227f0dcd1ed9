// Reader and writer of npz files: zip archives of npy files.
import { InputError } from '../errors';
import type { Output } from '../output';
import type { TensorSource } from '../tensor/source';
import { npyParts, npySource } from './npy';
import { listZip, type ZipMember } from './zip';
import { writeZip } from './zip-writer';

export async function arraysIn(file: string, members: ZipMember[]): Promise<Map<string, TensorSource>> {
  const arrays = new Map<string, TensorSource>();
  for (const member of members.filter(({ name }) => name.endsWith('.npy') && !name.startsWith('__MACOSX/'))) {
    const name = member.name.slice(0, -'.npy'.length);
    if (arrays.has(name)) throw new InputError(file, `holds two arrays named "${name}"`);
    arrays.set(name, await npySource(member));
  }
  if (members.length > 0 && arrays.size === 0) throw new InputError(file, 'is a zip archive without npy arrays');
  return arrays;
}

/** The arrays of an npz file by name, in the order they were saved. Elements are read when they are used. */
export async function openNpz(file: string): Promise<Map<string, TensorSource>> {
  return arraysIn(file, await listZip(file));
}

export function writeNpz(output: Output, tensors: ReadonlyMap<string, TensorSource>): Promise<void> {
  return writeZip(
    output,
    [...tensors].map(([name, tensor]) => ({ name: `${name}.npy`, parts: npyParts(tensor) })),
  );
}
