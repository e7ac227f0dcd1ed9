// Reads a layer's recorded settings by PyTorch's conventions, whichever framework it belongs to.
import type { FrameworkProfile } from './profile';

type SettingReader = (settings: Record<string, unknown>, framework: FrameworkProfile) => number | string | undefined;

function firstNumber(settings: Record<string, unknown>, ...names: string[]): number | undefined {
  return names.map((name) => settings[name]).find((value) => typeof value === 'number');
}

/** Settings that mean the same in every framework once they are read by PyTorch's convention. */
export const SETTINGS = {
  epsilon: (settings) => firstNumber(settings, 'eps', 'epsilon', 'variance_epsilon'),
  slope: (settings) => firstNumber(settings, 'negative_slope', 'alpha'),
  /** The weight of the new batch in the running statistics. */
  momentum(settings, framework) {
    const momentum = firstNumber(settings, 'momentum');
    const ofOld = framework.momentumWeighsOldValue(settings);
    return momentum !== undefined && ofOld ? Number((1 - momentum).toPrecision(10)) : momentum;
  },
  geluForm(settings) {
    if (!('approximate' in settings)) return undefined;
    return settings.approximate === 'tanh' || settings.approximate === true ? 'tanh' : 'exact';
  },
} as const satisfies Record<string, SettingReader>;
