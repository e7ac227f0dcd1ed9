// Where this package is installed, and its version.
import { readFileSync } from 'node:fs';
import path from 'node:path';

/** This file runs from dist/src. */
export const PACKAGE_ROOT = path.join(__dirname, '..', '..');

export function packageVersion(): string {
  return (JSON.parse(readFileSync(path.join(PACKAGE_ROOT, 'package.json'), 'utf8')) as { version: string }).version;
}
