// Reads a log of text: finds its dialect, keeps to one rank, and picks up Megatron's argument block.
import { eachLine } from '../formats/lines';
import { keywords, patternDialect } from './dialects/custom';
import { huggingFace } from './dialects/hugging-face';
import { keras } from './dialects/keras';
import { lossMonitor } from './dialects/loss-monitor';
import { megatron } from './dialects/megatron';
import { mindformers } from './dialects/mindformers';
import { csv, jsonLines } from './dialects/tables';
import { torchtitan } from './dialects/torchtitan';
import { trainEpoch } from './dialects/train-epoch';
import { LogBuilder, type Dialect, type Log } from './log';

/** A line goes to the first that takes it. */
const DIALECTS: Dialect[] = [megatron, mindformers, lossMonitor, torchtitan, huggingFace, keras, trainEpoch, jsonLines];
/** With so many steps read, the other dialects are no longer tried. */
const SETTLED = 200;
const MAX_ARGUMENTS = 5000;

// eslint-disable-next-line no-control-regex
const CONTROLS = /\x1b\[[\d;?]*[a-zA-Z]|\x08+/g;
const RANK = /^(?:\[(?:rank|default) ?(\d+)\]|\s{0,4}(\d{1,5}): )/;
const ARGUMENT = /(?:^|\s)(\w+) \.{2,} (.*)$/;

export interface TextLog {
  log?: Log;
  arguments?: Map<string, string>;
  /** A line that no dialect took, one with the word "loss" if there is one. */
  example?: string;
}

export async function readTextLog(file: string, pattern?: string): Promise<TextLog> {
  const dialects = [...(pattern === undefined ? [] : [patternDialect(pattern)]), csv(file), ...DIALECTS, keywords];
  let readers = dialects.map((dialect) => ({ dialect, log: new LogBuilder(dialect) }));
  const result: TextLog = {};
  let [inBlock, rank, others, mentionsLoss]: [boolean, string | undefined, boolean, boolean] = [
    false,
    undefined,
    false,
    false,
  ];
  const whole = await eachLine(file, (raw) => {
    const line = raw.includes('\x1b') || raw.includes('\b') ? raw.replace(CONTROLS, '') : raw;
    if (line.includes('arguments -')) {
      inBlock = !line.includes('end of arguments');
      if (inBlock) result.arguments = new Map();
    } else if (inBlock && result.arguments!.size < MAX_ARGUMENTS) {
      const [, name, value] = ARGUMENT.exec(line) ?? [];
      if (name) return void result.arguments!.set(name, value!.trim());
    }
    const own = RANK.exec(line)?.slice(1).join('');
    if (own !== undefined && own !== (rank ?? own)) return void (others ||= /loss/i.test(line));
    for (const reader of readers) {
      if (!reader.dialect.read(line, reader.log)) continue;
      if (reader.log.size > 0) rank ??= own;
      if (readers.length > 1 && reader.dialect !== keywords && reader.log.size >= SETTLED) readers = [reader];
      return;
    }
    if (!mentionsLoss && ((mentionsLoss = /loss/i.test(line)) || !result.example)) result.example = line.trim();
  });
  const filled = readers.filter(({ log }) => log.size > 0);
  const known = filled.filter(({ dialect }) => dialect !== keywords).sort((x, y) => y.log.size - x.log.size);
  const chosen = (pattern !== undefined && filled[0]?.dialect === dialects[0] ? filled[0] : known[0]) ?? filled[0];
  result.log = chosen && { ...chosen.log.build(), arguments: result.arguments };
  if (others) result.log?.notes.push(`it holds several ranks, of which rank ${rank} is used`);
  if (!whole) result.log?.notes.push('its gzip stream ends early');
  return result;
}
