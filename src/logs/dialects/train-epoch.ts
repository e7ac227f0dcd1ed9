// The style of PyTorch's examples: "Train Epoch: 1 [640/60000 (1%)]  Loss: 0.5".
import { field, keyOf, type Dialect } from '../log';

const PLACE = /Train Epoch:\s*(\d+)\s*\[\s*(\d+)\/\s*(\d+)/;
const loss = field(String.raw`\sLoss:`);

export const trainEpoch: Dialect = {
  name: '"Train Epoch" lines',
  read(line, log) {
    const [, epoch, seen, total] = PLACE.exec(line) ?? [];
    if (!total) return false;
    [log.counts, log.perEpoch] = ['samples', Number(total)];
    log.add(keyOf(Number(epoch), Number(seen)), { loss: loss(line) });
    return true;
  },
};
