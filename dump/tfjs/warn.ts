// The probe's only output.
import { printable } from '../../src/printable';

export function warn(message: string): void {
  process.stderr.write(`mg-dump: ${printable(message)}\n`);
}
