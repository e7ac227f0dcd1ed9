// An optimizer takes its gradients as a list or as a record, and keeps its state by their order.
import type { NamedGradients, Tensor } from './types';

export function gradientList(named: NamedGradients): { name: string; tensor: Tensor | null }[] {
  return Array.isArray(named) ? named : Object.entries(named).map(([name, tensor]) => ({ name, tensor }));
}

/** In the same form and order, with those of `others` in their places. */
export function withGradients(named: NamedGradients, others: ReadonlyMap<string, Tensor>): NamedGradients {
  const list = gradientList(named).map(({ name, tensor }) => ({ name, tensor: others.get(name) ?? tensor }));
  return Array.isArray(named) ? list : Object.fromEntries(list.map(({ name, tensor }) => [name, tensor]));
}
