// torchtitan.
import { field, NUMBER, type Dialect } from '../log';

const LINE = new RegExp(String.raw`(validate )?step:\s*(\d+)  +loss:\s*(${NUMBER})`);
const norm = field('grad_norm:');

export const torchtitan: Dialect = {
  name: 'torchtitan',
  read(line, log) {
    const [, evaluation, step, loss] = LINE.exec(line) ?? [];
    if (!loss || !/ [tw]ps:/.test(line)) return false;
    // A pipeline stage other than the last prints -1.
    if (!evaluation && Number(loss) !== -1) log.add(Number(step), { loss, globalNorm: norm(line) });
    return true;
  },
};
