// The table of frameworks. A new one is a file with its profile, and a line here.
import { GENERIC } from './generic';
import { MINDSPORE } from './mindspore';
import type { FrameworkName, FrameworkProfile } from './profile';
import { PYTORCH } from './pytorch';
import { TFJS } from './tfjs';

export const PROFILES: Record<FrameworkName, FrameworkProfile> = { pytorch: PYTORCH, mindspore: MINDSPORE, tfjs: TFJS };

/** `name` is as a manifest gives it, so it may be anything. */
export function profileOf(name: string | undefined): FrameworkProfile {
  return Object.values(PROFILES).find((profile) => profile.name === name) ?? GENERIC;
}
