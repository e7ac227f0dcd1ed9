// The settings of the optimizer, the schedule, the data and the parallel layout, as each framework states them.
import type { Value } from '../../src/configs/config';
import { ratio, section, type Lookup, type Setting } from './lookup';

const megatronBatch = (c: Lookup): number | undefined => c.number('global_batch_size');

/** Micro-batches count only in a pipeline. */
function mindformersBatch(c: Lookup): number | undefined {
  const [own, given] = [
    c.number('runner_config.batch_size', 'train_dataset.batch_size', 'batch_size'),
    c.number('global_batch_size'),
  ];
  const micro =
    (c.number('pipeline_stage') ?? 1) > 1 ? c.number('micro_batch_num') : c.number('gradient_accumulation_steps');
  return own
    ? own *
        (c.number('parallel_config.data_parallel') ?? 1) *
        (c.number('micro_batch_interleave_num') ?? 1) *
        (micro ?? 1)
    : given;
}

function samples(c: Lookup): number | undefined {
  const size = [c.get('sizes')].flat()[0];
  return typeof size === 'number' ? size : undefined;
}

const floor = (value: number | undefined): number | undefined => value && Math.floor(value);
const megatronSteps = (c: Lookup): number | undefined =>
  c.number('train_iters') ?? floor(ratio(c.number('train_samples'), megatronBatch(c)));

function mindformersSteps(c: Lookup): number | undefined {
  const perEpoch = floor(ratio(samples(c), mindformersBatch(c)));
  return perEpoch && perEpoch * (c.number('runner_config.epochs') ?? 1);
}

const megatronDecay = (c: Lookup): number | undefined =>
  c.number('lr_decay_iters') ?? floor(ratio(c.number('lr_decay_samples'), megatronBatch(c))) ?? megatronSteps(c);

function mindformersDecay(c: Lookup): number | undefined {
  const given = c.number('lr_schedule.decay_steps', 'lr_schedule.total_steps');
  return given !== undefined && given > 0 ? given : mindformersSteps(c);
}

function warmUp(
  share: number | undefined,
  total: () => number | undefined,
  steps: () => number | undefined,
): Value | undefined {
  if (!share) return steps() ?? 0;
  const count = total();
  return count === undefined ? undefined : Math.floor(share * count + 1e-6);
}

function schedule(c: Lookup): string | undefined {
  const type = c.word('lr_schedule.type');
  return type && (/cosine|linear|constant|polynomial|wsd/.exec(type.replace('warmupstabledecay', 'wsd'))?.[0] ?? type);
}

const beta =
  (index: number, fallback: number) =>
  (c: Lookup): Value =>
    [c.get('optimizer.betas')].flat()[index] ?? c.number(`optimizer.beta${index + 1}`) ?? fallback;
const prefixes = (c: Lookup): Value | undefined =>
  [c.get('data_path') ?? []]
    .flat()
    .filter((part) => typeof part === 'string')
    .map((file) => file.replace(/^.*\//, ''))
    .join(' ') || undefined;

// prettier-ignore
export const TRAINING_SETTINGS: Setting[] = [
  ...section({}, [
    // Megatron's "adam" decouples its weight decay. MindSpore's other Adams are different formulas.
    ['optimizer', (c) => (c.word('optimizer') ?? 'adam').replace(/^adam$/, 'adamw'), (c) => c.word('optimizer.type')?.replace(/^fused/, '')],
    ['weight decay', 'weight_decay=0.01', (c) => c.number('optimizer.weight_decay') ?? (c.word('optimizer.type') && 0)],
    ['gradient clipping', 'clip_grad=1', (c) => (c.flag('use_clip_grad') === false ? 0 : (c.number('runner_wrapper.clip_grad', 'max_grad_norm') ?? (c.flag('use_clip_grad') && 1)))],
    ['learning rate', 'lr', 'lr_schedule.learning_rate|optimizer.learning_rate'],
    ['schedule', (c) => c.word('lr_decay_style') ?? 'linear', schedule],
    ['warm-up steps', (c) => warmUp(c.number('lr_warmup_fraction'), () => megatronDecay(c), () => c.number('lr_warmup_iters') || floor(ratio(c.number('lr_warmup_samples'), megatronBatch(c)))), (c) => warmUp(c.number('warmup_ratio'), () => mindformersDecay(c), () => c.number('warmup_steps'))],
    ['decays', (c) => c.word('lr_decay_style') !== 'constant', (c) => schedule(c) && schedule(c) !== 'constant'],
    ['global batch size', megatronBatch, mindformersBatch],
    ['training steps', megatronSteps, mindformersSteps],
    ['data', prefixes, prefixes],
    ['data split', 'split', 'config.split'],
  ]),
  ...section({ needs: ['optimizer', 'adamw'] }, [
    ['beta 1', 'adam_beta1=0.9', beta(0, 0.9)],
    ['beta 2', 'adam_beta2=0.999', beta(1, 0.999)],
    ['Adam epsilon', 'adam_eps=1e-8', 'optimizer.eps=1e-8'],
  ]),
  ...section({ needs: 'warm-up steps' }, [['first learning rate', 'lr_warmup_init=0', 'warmup_lr_init=0']]),
  ...section({ needs: 'decays' }, [
    ['decay steps', megatronDecay, mindformersDecay],
    ['last learning rate', 'min_lr=0', 'lr_schedule.min_lr|lr_end=0'],
  ]),
  ...section({ needs: ['compute type', 'float16'] }, [
    ['loss scale', 'loss_scale', 'loss_scale_value|runner_wrapper.scale_sense'],
    ['loss scale window', 'loss_scale_window=1000', 'loss_scale_window|scale_window'],
  ]),
  ...section({ harmless: true }, [
    ['tensor parallelism', 'tensor_model_parallel_size=1', 'parallel_config.model_parallel=1'],
    ['pipeline stages', 'pipeline_model_parallel_size=1', 'pipeline_stage=1'],
    ['sequence parallelism', 'sequence_parallel=false', 'use_seq_parallel=false'],
    ['context parallelism', 'context_parallel_size=1', 'context_parallel=1'],
    ['optimizer parallelism', 'use_distributed_optimizer=false', (c) => c.flag('enable_parallel_optimizer') ?? c.get('parallel_optimizer_config.gradient_accumulation_shard') !== undefined],
    ['expert parallelism', 'expert_model_parallel_size=1', 'expert_parallel=1'],
    ['expert tensor parallelism', 'expert_tensor_parallel_size', 'expert_model_parallel'],
    ['flash attention', 'use_flash_attn=false', 'use_flash_attention=true'],
    ['micro-batch size', 'micro_batch_size', 'runner_config.batch_size'],
    ['rotary type', undefined, 'rotary_dtype'],
    ['seed', 'seed=1234', 'seed'],
    ['data workers', 'num_workers=2', 'num_parallel_workers'],
    ['log interval', 'log_interval=100', 'per_print_times=1'],
    ['output folder', 'save', 'output_dir'],
    ['save interval', 'save_interval', 'save_checkpoint_steps'],
    ['checkpoint to load', 'load', (c) => c.get('load_checkpoint') || undefined],
    ['resumes', (c) => c.get('ckpt_step') !== undefined, 'resume_training=false'],
    ['stop after', 'exit_interval', 'stop_step'],
    ['recomputation', (c) => c.word('recompute_granularity') ?? (c.flag('recompute_activations') ? 'selective' : 'none'), (c) => (c.flag('recompute_config.recompute') ? 'full' : c.flag('select_recompute') ? 'selective' : 'none')],
    ['recomputed layers', 'recompute_num_layers', (c) => (Array.isArray(c.get('recompute_config.recompute')) ? c.get('recompute_config.recompute') : undefined)],
  ]),
];
