// Observes the gradients that enter and leave one layer call, on the tape nodes that the call made.
import type { TapeNode, Tensor } from './types';
import { add, valueOf, type Value } from './values';

export function tapGradients(
  nodes: TapeNode[],
  inputs: [string, Tensor][],
  outputs: [string, Tensor][],
  { grad_input: leaving, grad_output: arriving }: Record<'grad_input' | 'grad_output', Map<string, Value>>,
): void {
  const slotIn = (tensors: [string, Tensor][], { id }: Tensor): string | undefined =>
    tensors.find(([, tensor]) => tensor.id === id)?.[0];
  for (const node of nodes) {
    const { gradient } = node;
    const produced = node.outputs.map((tensor) => slotIn(outputs, tensor));
    const consumed = Object.entries(node.inputs).flatMap(([name, tensor]) => {
      const slot = tensor && slotIn(inputs, tensor);
      return slot === undefined ? [] : [{ name, slot }];
    });
    if (!gradient || (consumed.length === 0 && !produced.some(Boolean))) continue;
    node.gradient = (dys) => {
      dys.forEach((dy, index) => {
        const slot = produced[index];
        if (dy && slot !== undefined) arriving.set(slot, valueOf(dy));
      });
      const parts = { ...gradient(dys) };
      for (const { name, slot } of consumed) {
        const compute = parts[name];
        if (!compute) continue;
        parts[name] = () => {
          const dx = compute();
          leaving.set(slot, add(valueOf(dx), leaving.get(slot)));
          return dx;
        };
      }
      return parts;
    };
  }
}
