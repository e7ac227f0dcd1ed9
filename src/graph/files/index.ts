// Reads a graph from any of the forms that we know.
import fs from 'node:fs';
import { asInputError, InputError } from '../../errors';
import type { Graph } from '../graph';
import { readJsonGraph } from './json';
import { planetoidIn, readPlanetoid } from './planetoid';

function read(file: string): Graph | Promise<Graph> {
  if (!fs.statSync(file).isDirectory()) return readJsonGraph(file);
  const prefix = planetoidIn(file);
  if (prefix) return readPlanetoid(prefix);
  throw new InputError(file, 'is a folder that holds no Planetoid data set');
}

/** A JSON file, or a folder with a Planetoid data set. */
export async function readGraph(file: string): Promise<Graph> {
  try {
    return await read(file);
  } catch (error) {
    throw error instanceof InputError && !error.subject.startsWith(file)
      ? new InputError(file, error.message)
      : asInputError(file, error);
  }
}
