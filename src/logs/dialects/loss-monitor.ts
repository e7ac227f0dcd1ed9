// MindSpore's LossMonitor.
import { keyOf, NUMBER, type Dialect } from '../log';

const LINE = new RegExp(String.raw`epoch: ?(\d+),? step: ?(\d+), loss is \[?(${NUMBER})`);

export const lossMonitor: Dialect = {
  name: 'MindSpore LossMonitor',
  read(line, log) {
    const [, epoch, step, loss] = LINE.exec(line) ?? [];
    if (!loss) return false;
    log.counts = 'epochs';
    log.add(keyOf(Number(epoch), Number(step)), { loss });
    return true;
  },
};
