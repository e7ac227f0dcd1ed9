// Reader of npz files: zip archives of npy files, stored or compressed.
import { InputError } from '../errors';
import type { TensorSource } from '../tensor/source';
import { npySource } from './npy';
import { listZip } from './zip';

/** The arrays of an npz file by name, in the order they were saved. Elements are read when they are used. */
export async function openNpz(file: string): Promise<Map<string, TensorSource>> {
  const members = await listZip(file);
  const arrays = new Map<string, TensorSource>();
  for (const member of members.filter(({ name }) => name.endsWith('.npy') && !name.startsWith('__MACOSX/'))) {
    const name = member.name.slice(0, -'.npy'.length);
    if (arrays.has(name)) throw new InputError(file, `holds two arrays named "${name}"`);
    arrays.set(name, await npySource(member));
  }
  if (members.length > 0 && arrays.size === 0) throw new InputError(file, 'is a zip archive without npy arrays');
  return arrays;
}
