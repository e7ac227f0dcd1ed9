// Recognises the columns of a table, the keys of JSON and the tags of TensorBoard.
import { addReading } from './dialects/custom';
import type { LogBuilder, Quantity } from './log';

export type Role = Quantity | 'step' | 'epoch';

/** For each, the best name first. */
const NAMES: [Role, RegExp[]][] = [
  [
    'step',
    [/^(trainer )?global step$/, /^(step|steps|iteration|iter|iters|it)$/, /^(batch|batch idx|update|current steps)$/],
  ],
  ['epoch', [/^epochs?$/]],
  [
    'loss',
    [
      /^lm loss$/,
      /^(train(ing)? |batch )?loss( train(ing)?)?( step)?$/,
      /^loss metrics global avg loss$/,
      /^(train(ing)? )?(total|epoch|avg|mean) loss$/,
      /^train loss epoch$/,
    ],
  ],
  ['aux', [/^load balancing loss$/]],
  ['globalNorm', [/^(train(ing)? )?(global grad|grad|global|gradient|total) ?norm$/]],
  ['lr', [/^(train(ing)? )?(lr|learning ?rate)$/, /^lr \w+$/]],
];

/** Weights & Biases puts the run's name first. */
const plain = (name: string): string =>
  name
    .replace(/^.* - /, '')
    .replace(/([a-z])([A-Z])/g, '$1 $2')
    .toLowerCase()
    .replace(/[^a-z\d]+/g, ' ')
    .trim();

export function rolesOf(names: readonly string[]): Map<Role, string> {
  const plains = names.map(plain);
  const roles = new Map<Role, string>();
  for (const [role, patterns] of NAMES) {
    const index = patterns.map((pattern) => plains.findIndex((name) => pattern.test(name))).find((at) => at >= 0);
    if (index !== undefined) roles.set(role, names[index]!);
  }
  return roles;
}

export const hasValues = (roles: Map<Role, string>): boolean =>
  (['loss', 'globalNorm', 'lr'] as const).some((role) => roles.has(role));

export const localNormName = (name: string): string | undefined =>
  /^(?:local_norm|grad_norm|grad_2\.0_norm)\/(.+)/.exec(name)?.[1];

export function addRow(log: LogBuilder, roles: Map<Role, string>, cell: (name: string) => string | undefined): void {
  const { step, epoch, ...reading } = Object.fromEntries(
    [...roles].map(([role, name]) => [role, cell(name) || undefined]),
  );
  // A step beside an epoch that is a fraction counts through the whole run.
  const ownEpoch = step !== undefined && (log.memory.closed ||= !Number.isInteger(Number(epoch))) ? undefined : epoch;
  if (log.counts === 'epochs' && ownEpoch === undefined && step !== undefined) addReading(log, '0', step, reading);
  else if (Object.values(reading).some(Boolean)) addReading(log, ownEpoch, step, reading);
}

const rolesByKeys = new Map<string, Map<Role, string>>();

export function addObject(log: LogBuilder, entry: Record<string, unknown>): void {
  const keys = Object.keys(entry).join('\n');
  if (rolesByKeys.size > 1000) rolesByKeys.clear();
  if (!rolesByKeys.has(keys)) rolesByKeys.set(keys, rolesOf(Object.keys(entry)));
  // Hugging Face's closing summary repeats the last step with the whole run's mean.
  if ('train_runtime' in entry) return;
  addRow(log, rolesByKeys.get(keys)!, (name) =>
    ['number', 'string'].includes(typeof entry[name]) ? String(entry[name]) : undefined,
  );
}
