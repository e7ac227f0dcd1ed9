// Lines of the user's own: by --pattern, or else by the words "step", "epoch" and "loss" with a number after each.
import { InputError, messageOf } from '../../errors';
import { field, keyOf, type Dialect, type LogBuilder, type Reading } from '../log';

export function addReading(
  log: LogBuilder,
  epoch: string | undefined,
  step: string | undefined,
  reading: Reading,
): void {
  const counts =
    step === undefined ? (epoch === undefined ? 'lines' : 'whole epochs') : epoch === undefined ? undefined : 'epochs';
  if (log.memory.lines++ === 0) log.counts = counts;
  if (counts !== log.counts) return; // A summary, such as an epoch's mean among its steps.
  log.add(
    counts === 'epochs' ? keyOf(Math.floor(Number(epoch)), Number(step)) : Number(step ?? epoch ?? log.memory.lines),
    reading,
  );
}

const after = (label: string): ReturnType<typeof field> =>
  field(String.raw`(?<![\w/])${label}['"]?\s{0,4}(?:[:=]|is )?`, 'i');
const [epoch, step] = [after('epoch'), after('(?:global[_ ]?)?(?:step|iter|iteration|batch)')];
const [loss, norm, lr] = [
  after('(?<!(?:val|valid|validation|eval|test) )(?:train(?:ing)?[_/])?loss'),
  after('(?:grad|global)[_ ]?norm'),
  after('(?:lr|learning[_ ]rate)'),
];

export const keywords: Dialect = {
  name: 'lines with a step and a loss',
  read(line, log) {
    const value = loss(line);
    if (
      value === undefined ||
      /\b(eval|valid|val\b|test)/i.test(line.slice(0, line.search(/loss/i)).replace(/\S*[/.]\S*/g, ''))
    )
      return false;
    const place = [epoch(line), step(line)] as const;
    if (place[0] ?? place[1]) addReading(log, ...place, { loss: value, globalNorm: norm(line), lr: lr(line) });
    return true;
  },
};

const GROUPS = ['step', 'epoch', 'loss', 'norm', 'lr'];

/** Its groups are named, or else they are the loss, or the step and the loss. */
export function patternDialect(text: string): Dialect {
  let pattern: RegExp;
  try {
    pattern = new RegExp(text.replaceAll('(?P<', '(?<').replace(/\(\?<(?:grad|global)_?norm>/gi, '(?<norm>'));
  } catch (error) {
    throw new InputError('pattern', messageOf(error));
  }
  const empty = new RegExp(`${pattern.source}|`).exec('')!;
  const names = Object.keys(empty.groups ?? {});
  if (
    names.length > 0
      ? names.some((name) => !GROUPS.includes(name)) || names.every((name) => GROUPS.indexOf(name) < 2)
      : ![2, 3].includes(empty.length)
  )
    throw new InputError(
      'pattern',
      `needs groups named among ${GROUPS.join(', ')}, as in 'it=(?<step>\\d+) L=(?<loss>\\S+)'`,
    );
  return {
    name: '--pattern',
    read(line, log) {
      const match = pattern.exec(line);
      if (!match) return false;
      const found: Record<string, string | undefined> = match.groups ?? {
        loss: match.at(-1),
        step: match.length > 2 ? match[1] : undefined,
      };
      addReading(log, found.epoch, found.step, { loss: found.loss, globalNorm: found.norm, lr: found.lr });
      return true;
    },
  };
}
