// Remembers the calls that made each pipeline and sampler, so that pipeline-json.ts can write them down.

type StepName =
  | 'openData'
  | 'from'
  | 'map'
  | 'flatMap'
  | 'filter'
  | 'batch'
  | 'bucketByLength'
  | 'shuffle'
  | 'sample'
  | 'repeat'
  | 'skip'
  | 'take'
  | 'shard'
  | 'split'
  | 'concat'
  | 'zip'
  | 'project'
  | 'rename';

/** One call, with its arguments by name. A seed that was drawn is among them. */
export interface Step extends Record<string, unknown> {
  step: StepName;
}

const histories = new WeakMap<object, readonly Step[]>();

/** Empty for a pipeline that its user constructed. */
export const stepsOf = (pipeline: object): readonly Step[] => histories.get(pipeline) ?? [];

export function withSteps<T extends object>(pipeline: T, steps: readonly Step[]): T {
  histories.set(pipeline, steps);
  return pipeline;
}

export interface SamplerCall {
  name: string;
  arguments: unknown[];
}

export const samplerCalls = new WeakMap<object, SamplerCall>();

/** `make`, but the samplers that it gives are in `samplerCalls`. */
export function remembered<Make>(name: string, make: Make): Make {
  return ((...values: unknown[]) => {
    const sampler = (make as (...values: unknown[]) => object)(...values);
    samplerCalls.set(sampler, { name, arguments: values.filter((value) => value !== undefined) });
    return sampler;
  }) as Make;
}
