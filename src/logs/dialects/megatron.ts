// Megatron-LM and Megatron-DeepSpeed.
import { field, type Dialect } from '../log';

const ITERATION = /iteration\s+(\d+)\/\s*\d+ \|/;
const [loss, norm, lr] = [
  field(String.raw`\| lm loss:`),
  field(String.raw`\| grad norm:`),
  field(String.raw`\| learning rate:`),
];
const [aux, skipped, nans] = [field('load_balancing_loss:'), field('skipped iterations:'), field('nan iterations:')];

export const megatron: Dialect = {
  name: 'Megatron-LM',
  means: true,
  read(line, log) {
    const step = ITERATION.exec(line)?.[1];
    if (!step) return line.includes('validation loss at');
    // A mean that is NaN is left out of the line.
    const value = loss(line) ?? (Number(nans(line)) > 0 ? 'nan' : undefined);
    const overflow = Number(skipped(line)) > 0 ? '1' : undefined;
    log.add(Number(step), {
      loss: value,
      globalNorm: norm(line),
      lr: lr(line),
      aux: line.includes('balancing') ? aux(line) : undefined,
      overflow,
    });
    return true;
  },
};
