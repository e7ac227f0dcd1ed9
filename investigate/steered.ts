// What a run of B was really given, which may be less than was asked for. A proof rests on that alone.
import type { Check, Status } from '../compare/model/result';
import type { Manifest } from '../src/run/manifest';

const JUDGED: readonly Status[] = ['ok', 'diverged'];

/** Whether the layer of a forward check ran on A's input. The code at the end of a module has no input to give. */
export function hadInputOfA({ steering = [], given }: Manifest, { b, between }: Check): boolean {
  return steering.includes('isolate') && (between?.before === null || (given?.inputs?.includes(b) ?? true));
}

/** Whether B's optimizer had A's gradient for that parameter, or without one, for all of them. */
export function hadGradientsOfA({ steering = [], given }: Manifest, parameter?: string): boolean {
  const lacking = given?.no_gradients ?? [];
  return steering.includes('gradients') && (parameter === undefined ? !lacking[0] : !lacking.includes(parameter));
}

/** B's layers that ran on their own input and whose result differs, in a way that isolation cannot put down to them. */
export function unjudgedLayers({ given }: Manifest, checks: readonly Check[]): string[] {
  const lacking = new Set(given?.no_inputs);
  const open = checks.filter(({ kind, status, b }) => kind === 'output' && lacking.has(b) && !JUDGED.includes(status));
  return [...new Set(open.map(({ b }) => b))];
}
