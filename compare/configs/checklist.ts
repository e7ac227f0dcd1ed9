// What makes a comparison of two trainings unfair, even where their settings agree.
import type { Config, Value } from '../../src/configs/config';
import type { Finding } from '../model/result';

type Rule = (setting: (name: string) => Value | undefined, config: Config, other: Config) => string | false;

const number = (value: Value | undefined): number => (typeof value === 'number' ? value : 0);

const RULES: Record<string, Rule> = {
  dropout: (setting) =>
    number(setting('attention dropout')) + number(setting('hidden dropout')) + number(setting('router jitter')) > 0 &&
    'dropout or jitter is on, and frameworks never draw the same masks; set it to 0',
  'capacity-factor'(setting) {
    const [factor, most] = [
      setting('capacity factor'),
      number(setting('experts')) / number(setting('experts per token')),
    ];
    return (
      typeof factor === 'number' &&
      most > 0 &&
      (factor < 1 || factor > most
        ? `the capacity factor ${factor} is outside 1 to ${most}`
        : factor < most && `a capacity factor of ${factor} drops tokens; ${most}, or dropless, is safer to compare`)
    );
  },
  'aux-loss': (setting) =>
    number(setting('experts')) > 0 &&
    number([setting('auxiliary loss factor')].flat()[0]) > 0 &&
    'the auxiliary loss is on, which MindFormers prints as part of the loss and Megatron does not',
  'router-dtype': (setting) =>
    number(setting('experts')) > 0 &&
    /16/.test(String(setting('router type'))) &&
    'the router should compute in float32',
  'optimizer-parallel': (setting, own, other) =>
    setting('optimizer parallelism') === true &&
    own.kind !== other.kind &&
    'optimizer parallelism is on, which the frameworks implement differently; turn it off to compare',
  'bias-decay': (setting, own, other) =>
    own.kind === 'mindformers' &&
    other.kind !== own.kind &&
    number(setting('weight decay')) > 0 &&
    'MindFormers does not decay biases and other 1-D weights; check that the other side does not either',
  'weight-dtype': (setting, own) =>
    own.kind === 'mindformers' &&
    /16/.test(String(setting('main weight type'))) &&
    'param_init_type is not float32, so gradients are reduced in 16 bits; Megatron uses float32',
  'compute-dtype': (setting) =>
    setting('compute type') === 'float16' &&
    'float16 may overflow at different steps on the two sides; bfloat16 or float32 compares better',
  'graph-kernel': (_, { values }) =>
    [...values].some(([key, value]) => key.endsWith('enable_graph_kernel') && value === true) &&
    'graph kernel fusion is on; turn it off to compare',
};

export function checklist(
  sides: [Config, Config],
  settings: [Map<string, Value | undefined>, Map<string, Value | undefined>],
): Finding[] {
  return Object.entries(RULES).flatMap(([id, rule]) => {
    const [a, b] = [0, 1].map((side) => rule((name) => settings[side]!.get(name), sides[side]!, sides[1 - side]!));
    return (a && a === b ? [`both: ${a}`] : [a && `A: ${a}`, b && `B: ${b}`]).flatMap((message) =>
      message ? { id, message } : [],
    );
  });
}
