// Carries out a conversion: opens what it needs, plans, refuses what is not allowed, and streams the files out.
import { sum } from '../src/collections';
import { InputError } from '../src/errors';
import type { Checkpoint } from '../src/formats/checkpoint';
import { outputFormat, type OutputFormat } from '../src/formats/save-checkpoint';
import { refuseSame } from '../src/files';
import { removeStaleShards } from '../src/formats/sharded';
import { textFile, writeFiles } from '../src/output';
import { cast } from '../src/tensor/cast';
import { DTYPES, isDType, isFloat, type DType } from '../src/tensor/dtype';
import type { TensorSource } from '../src/tensor/source';
import { byteLength } from '../src/tensor/views';
import { CONVENTIONS, NATIVE_CONVENTIONS } from './conventions/index';
import type { Derived, Entries } from './derived';
import { Issues, type Issue } from './issues';
import { inTargetDtypes } from './like-dtypes';
import { formatMap, loadRules } from './map-file';
import {
  checkOptimizerOptions,
  convertOptimizer,
  torchNesting,
  withoutLeftOutState,
  type OptimizerOptions,
} from './optimizer/index';
import { makePlan, type Plan, type Scheme } from './plan';
import { findConfig } from './presets/find-config';
import { isPreset, PRESETS } from './presets/table';
import { existingShards, forRank, hasRank, MAX_RANKS, openShards } from './shard-names';
import { openTarget } from './target';

const DEFAULT_SHARD_BYTES = 5e9;
const DTYPE_ALIASES: Record<string, DType> = {
  fp16: 'float16',
  half: 'float16',
  bf16: 'bfloat16',
  fp32: 'float32',
  fp64: 'float64',
};

export interface ConvertOptions extends OptimizerOptions {
  /** A checkpoint of the target model, or a recorded run of it, whose names, shapes and order the output takes. */
  like?: string;
  /** A map file, or what one would hold. */
  map?: string | object;
  /** The type for all floating-point tensors. */
  dtype?: string;
  /** Where the state dict is in a file of torch.save. */
  key?: string;
  /** The input's convention or preset. Default: by its format and names. */
  from?: Scheme;
  /** The output's. Default: by `like`, or by its format. */
  to?: Scheme;
  /** The model's config, for presets. Default: the config.json beside the input. */
  config?: string;
  /** Split into so many tensor-parallel shards. The output's name must hold {rank}. */
  tp?: number;
  /** The most bytes in one file of a sharded folder. Default: 5e9. */
  shardSize?: number;
  /** Give a .ckpt a CRC. */
  crc?: boolean;
  allowMissing?: boolean;
  /** Leave out tensors of the wrong shape instead of failing. */
  allowMismatch?: boolean;
  /** Write no checkpoint, and do not fail for missing or mis-shaped tensors. */
  dryRun?: boolean;
  /** Also write the plan to this file, as a map. */
  saveMap?: string;
  overwrite?: boolean;
  onProgress?: (done: number, total: number) => void;
  signal?: AbortSignal;
}

export interface ConvertedTensor {
  name: string;
  dtype: DType;
  shape: readonly number[];
  /** Which tensor-parallel shard it is in. */
  rank: number;
  /** The input's tensors that it is made from. */
  from: string[];
  /** What is done to them; empty for a plain copy. */
  operations: string[];
}

export interface Conversion {
  schema: 1;
  /** The files written, or that would be. */
  files: string[];
  tensors: ConvertedTensor[];
  issues: Issue[];
  /** Why a dry run would fail if it were real; otherwise null. */
  refusal: string | null;
}

/** Tensors are missing or of the wrong shape. `conversion` lists them. */
export class ConversionError extends InputError {
  constructor(
    input: string,
    readonly conversion: Conversion,
  ) {
    super(input, conversion.refusal!);
  }
}

function checkedOptions(
  output: string,
  { dtype, from, to, tp = 1, shardSize = DEFAULT_SHARD_BYTES }: ConvertOptions,
): { dtype?: DType; ranks: number; shardBytes: number } {
  const schemes = [...Object.keys(CONVENTIONS), ...Object.keys(PRESETS)];
  for (const [flag, scheme] of Object.entries({ from, to })) {
    if (scheme !== undefined && !schemes.includes(scheme))
      throw new InputError(flag, `must be one of ${schemes.join(', ')}`);
  }
  if (!(Number.isInteger(tp) && tp >= 1 && tp <= MAX_RANKS))
    throw new InputError('tp', `must be a whole number from 1 to ${MAX_RANKS}`);
  if (tp > 1 && !hasRank(output)) throw new InputError(output, 'must hold {rank}, to give each shard a name');
  if (!(shardSize > 0)) throw new InputError('shard size', 'must be above 0');
  const type = dtype === undefined || !Object.hasOwn(DTYPE_ALIASES, dtype) ? dtype : DTYPE_ALIASES[dtype];
  if (type === undefined || (isDType(type) && isFloat(type))) return { dtype: type, ranks: tp, shardBytes: shardSize };
  throw new InputError('dtype', `must be one of ${(Object.keys(DTYPES) as DType[]).filter(isFloat).join(', ')}`);
}

function operationsOf({ origin, trail }: Derived): string[] {
  const parts = 'from' in origin && typeof origin.from !== 'string' ? origin.from.flatMap(operationsOf) : [];
  const steps = trail.map(({ step }) => ('permute' in step ? `permute ${step.permute.join()}` : Object.keys(step)[0]!));
  return [...new Set([...parts, ...Object.keys(origin).filter((key) => key !== 'from'), ...steps])];
}

function refusalOf(issues: Issue[], { allowMissing, allowMismatch }: ConvertOptions, count: number): string | null {
  const tally = (kind: Issue['kind'], allowed: boolean | undefined, problem: string, flag: string): string[] => {
    const names = allowed
      ? []
      : [...new Set(issues.filter((issue) => issue.kind === kind).flatMap((issue) => issue.names))];
    return names.length > 0
      ? [
          `${names[0]}${names.length > 1 ? ` and ${names.length - 1} more are` : ' is'} ${problem} (${flag} leaves out what is)`,
        ]
      : [];
  };
  const problems = [
    ...tally('missing', allowMissing, 'missing', '--allow-missing'),
    ...tally('shape', allowMismatch, 'of the wrong shape', '--allow-mismatch'),
  ];
  return problems.join('; ') || (count === 0 ? 'there is no tensor to write' : null);
}

/** The tensors to write, in the dtype asked for. Tied weights stay one object. */
function finalTensors(
  outputs: Entries,
  dtype: DType | undefined,
  format: OutputFormat,
  output: string,
  onOverflow: (name: string) => void,
): Map<string, TensorSource> {
  const done = new Map<TensorSource, TensorSource>();
  return new Map(
    [...outputs].map(([name, { tensor }]) => {
      if (!done.has(tensor))
        done.set(tensor, dtype && isFloat(tensor.dtype) ? cast(tensor, dtype, () => onOverflow(name)) : tensor);
      const objection = format.objection?.(done.get(tensor)!, name);
      if (objection) throw new InputError(output, `cannot hold ${name}: ${objection}`);
      return [name, done.get(tensor)!];
    }),
  );
}

/** The strings to write: a .ckpt's own if the output is one too, and the mark that Transformers looks for. */
function stringsFor(format: OutputFormat, source: Checkpoint, plan: Plan, issues: Issues): Map<string, string> {
  const carried = format.name === source.format ? source.strings : new Map<string, string>();
  const strings = new Map(
    [...carried].filter(([key]) => format.name === 'mindspore' || !['format', 'crc_num'].includes(key)),
  );
  for (const key of source.strings.keys())
    if (!carried.has(key) && key !== 'format') issues.add('left-out', 'text, not a tensor', key);
  if (format.name === 'safetensors' && plan.convention !== 'tfjs')
    strings.set('format', plan.convention === 'pytorch' ? 'pt' : 'ms');
  return strings;
}

/** Converts a checkpoint: the library form of mg-convert. The end of `output`'s name picks its format. */
export async function convert(input: string, output: string, options: ConvertOptions = {}): Promise<Conversion> {
  const { like, from, to, key, crc, optimizer } = options;
  const { dtype, ranks, shardBytes } = checkedOptions(output, options);
  const { format } = outputFormat(output);
  if (crc && format.name !== 'mindspore') throw new InputError(output, '--crc is for .ckpt files');
  checkOptimizerOptions(options, output, format.name);
  const inputs = existingShards(input);
  if (optimizer && (inputs.length > 1 || ranks > 1))
    throw new InputError(input, "an optimizer's state cannot be converted from or to tensor-parallel shards");
  const shards = await openShards(input, inputs, { key, from });
  const target =
    like === undefined ? undefined : { ...(await openTarget(like, isPreset(to) ? undefined : to)), path: like };
  const config = options.config ?? findConfig([inputs[0]!, like ?? []].flat());
  const plan = await makePlan({
    input,
    shards,
    from,
    to,
    native: NATIVE_CONVENTIONS[format.name],
    target,
    map: await loadRules(options.map),
    config,
    weightsOnly: optimizer !== undefined,
    ranks,
  });

  const later = new Issues();
  const overflow = (name: string): void => later.add('overflow', `has values too large for ${dtype}`, name);
  const tensors = plan.outputs.map((outputs) =>
    finalTensors(
      target ? inTargetDtypes(outputs, target.entries, dtype, later) : outputs,
      dtype,
      format,
      output,
      overflow,
    ),
  );
  const state: Entries = optimizer
    ? await convertOptimizer(input, shards[0]!, plan.outputs[0]!, { ...options, optimizer }, later)
    : new Map<string, Derived>();
  // The state keeps its dtype, as the squares of gradients need the range and the digits.
  for (const [name, tensor] of finalTensors(state, undefined, format, output, overflow)) tensors[0]!.set(name, tensor);
  const extras = {
    nesting: optimizer === 'pytorch' ? torchNesting(state) : undefined,
    strings: stringsFor(format, shards[0]!, plan, later),
    model: target ? target.model : shards[0]!.model,
    crc,
    shardBytes,
  };
  const files = tensors.flatMap((shard, rank) => format.files(outputFormat(forRank(output, rank)).file, shard, extras));
  const result = (): Conversion => ({
    schema: 1,
    files: files.map(({ file }) => file),
    tensors: plan.outputs.flatMap((outputs, rank) =>
      [...outputs, ...state].map(([name, value]) => ({
        name,
        dtype: tensors[rank]!.get(name)!.dtype,
        shape: value.shape,
        rank,
        from: value.sources,
        operations: operationsOf(value),
      })),
    ),
    issues: [...(optimizer ? withoutLeftOutState(plan.issues) : plan.issues), ...later.list()],
    refusal: refusalOf(plan.issues, options, plan.outputs[0]!.size) ?? plan.undecided ?? null,
  });
  if (!options.dryRun && result().refusal) throw new ConversionError(input, result());

  if (options.saveMap !== undefined && (ranks > 1 || shards.length > 1))
    throw new InputError(options.saveMap, 'a map cannot describe tensor-parallel shards');
  const read = [input, options.like, options.map].filter((one) => typeof one === 'string');
  if (options.saveMap !== undefined) refuseSame(options.saveMap, [...read, ...files.map(({ file }) => file)]);
  const map =
    options.saveMap === undefined ? [] : [textFile(options.saveMap, await formatMap(plan.outputs[0]!, plan.unused))];
  const total = sum(tensors.flatMap((shard) => [...shard.values()].map(byteLength)));
  let done = 0;
  const onProgress = (bytes: number): void => options.onProgress?.(Math.min((done += bytes), total), total);
  await writeFiles([...(options.dryRun ? [] : files), ...map], {
    overwrite: options.overwrite,
    signal: options.signal,
    onProgress,
  });
  if (!options.dryRun && options.overwrite) removeStaleShards(files.map(({ file }) => file));
  return result();
}
