// MindFormers, from its graph trainer and its PyNative one.
import { field, keyOf, NUMBER, type Dialect } from '../log';

const PLACE = /(?:Epoch:\[\s*(\d+)\/\s*\d+\], |\{ )step:\[\s*(\d+)\/\s*(\d+)\]/;
const LOCAL_NORM = new RegExp(String.raw`\slocal_norm/(\S{1,300}): \[?(${NUMBER})`, 'g');
const [loss, lmLoss, aux] = [field(', loss:'), field(' lm_loss:'), field(' load_balancing_loss:')];
const [lr, norm] = [field(' lr:'), field(' (?:global|grad)_norm:')];

export const mindformers: Dialect = {
  name: 'MindFormers',
  includesAux: true,
  read(line, log) {
    const [, epoch, step, perEpoch] = PLACE.exec(line) ?? [];
    if (!step) return false;
    if (epoch) [log.counts, log.perEpoch] = ['epochs', Number(perEpoch)];
    const [key, total, own] = [keyOf(Number(epoch ?? 0), Number(step)), loss(line), lmLoss(line)];
    if (total === undefined)
      for (const [, weight, value] of line.matchAll(LOCAL_NORM)) log.addLocalNorm(key, weight!, value!);
    // A pipeline stage other than the last prints a loss of 0.
    else if (Number(total) !== 0)
      log.add(key, {
        loss: own ?? total,
        total: own && total,
        aux: aux(line),
        lr: lr(line),
        globalNorm: norm(line),
        overflow: line.includes('overflow cond: True') ? '1' : undefined,
      });
    return true;
  },
};
