// MindSpore's dump settings: read as options of mg-dump, and written for its own Dump, which records graph mode.
import * as v from 'valibot';
import { blaming, InputError } from '../src/errors';
import { parseAs } from '../src/formats/schema';
import { readText } from '../src/formats/text';
import type { RecordOptions } from './config';

const schema = v.looseObject({
  common_dump_settings: v.looseObject({
    path: v.optional(v.string()),
    iteration: v.optional(v.union([v.string(), v.number()]), 'all'),
    saved_data: v.optional(v.picklist(['tensor', 'statistic', 'full']), 'tensor'),
    dump_mode: v.optional(v.picklist([0, 1, 2]), 0),
    kernels: v.optional(v.array(v.string()), []),
  }),
});

export type DumpSettings = v.InferOutput<typeof schema>;

export function readDumpSettings(file: string): DumpSettings {
  return parseAs(
    schema,
    blaming(file, (): unknown => JSON.parse(readText(file, 1 << 20))),
    file,
  );
}

/** "Default/network-WithLossCell/_backbone-Net/fc1-Dense/MatMul-op0" is a kernel of the layer fc1. */
function layerOf(kernel: string): string | undefined {
  const cells = kernel.split('/').filter((part) => /^\w+-(?!op\d+$)\w+$/.test(part));
  return (
    cells
      .map((cell) => cell.split('-')[0])
      .join('.')
      .replace(/^((network|_backbone)(\.|$))+/, '') || undefined
  );
}

/** What the settings mean as our options. Kernels that name no layer choose only among those of a compiled graph. */
export function optionsFrom({ common_dump_settings: common }: DumpSettings, file: string): Partial<RecordOptions> {
  const iteration = String(common.iteration).replaceAll(' ', '');
  if (!/^(all|\d{1,14}(-\d{1,14})?(\|\d{1,14}(-\d{1,14})?)*)$/.test(iteration))
    throw new InputError(file, `iteration "${iteration.slice(0, 40)}" is not like "all" or "0|5-8"`);
  const layers = common.dump_mode === 1 ? common.kernels.map(layerOf) : [];
  return {
    output: common.path || undefined,
    steps: iteration.replaceAll('|', ',').replace(/\d+/g, (number) => String(Number(number) + 1)),
    level: common.saved_data === 'statistic' ? 'stats' : 'tensors',
    include: layers.includes(undefined) ? [] : (layers as string[]),
  };
}

/** The probe adds the path and the devices, and falls back to tensors on the CPU, which has no statistics. */
export function graphSettings(steps: [number, number][], level: string, given?: DumpSettings): object {
  const ranges = steps.map(([first, last]) =>
    first === last ? first - 1 : `${first - 1}-${Math.min(last, 2 ** 31) - 1}`,
  );
  const defaults = {
    op_debug_mode: 0,
    dump_mode: 0,
    net_name: 'Net',
    input_output: 0,
    kernels: [],
  };
  const common = {
    ...defaults,
    ...given?.common_dump_settings,
    iteration: ranges.join('|'),
    saved_data: level === 'stats' ? 'statistic' : 'tensor',
  };
  return {
    ...given,
    common_dump_settings: common,
    e2e_dump_settings: { trans_flag: true, ...(given?.e2e_dump_settings as object), enable: true },
  };
}
