// Puts the faults that the experiments found in order, with those of one kind together.
import { STAGES, type Cause, type Check } from '../compare/model/result';
import type { Fault } from './result';

export interface Found {
  check: Check;
  causes: Cause[];
}

export const proven = ({ check, causes }: Found, proof: string): Fault => ({
  check,
  causes,
  confirmed: true,
  proof,
  alike: [],
});
export const unproven = (found: Found, proof: string): Fault => ({ ...proven(found, proof), confirmed: false });

export const isSamePlace = (x: Check, y: Check): boolean => x.stage === y.stage && x.a === y.a;

/** One mistake in a class shows in each of its instances, whose paths differ only in their numbers. */
function kindOf({ check, causes: [cause] }: Fault): string {
  const place = check.tensorB?.source && check.tensorB.class ? `${check.tensorB.class} ${check.tensorB.source}` : '';
  return JSON.stringify([
    check.stage,
    check.kind,
    cause?.id,
    place,
    check.a.replace(/(?<=^|\.)\d+(?=\..*[^\d.])/g, (index) => (check.stage === 'forward' ? '' : index)),
  ]);
}

/** So does one wrong default, such as an epsilon, in each layer of a class. A message with a value names the same mistake. */
function settingOf({ check, causes: [cause] }: Fault): string | undefined {
  const owner = check.tensorB?.class;
  const isSetting = cause && !check.between && check.stage === 'forward' && /\d/.test(cause.message);
  return isSetting && owner ? JSON.stringify([owner, cause.id, cause.message]) : undefined;
}

/** Rows that are read in the wrong order show in the code after the fused layer, but it is that layer's weight to mend. */
function atFusedLayer(fault: Fault): Fault {
  const { check, causes } = fault;
  const [fused, ...others] = check.between?.onlyB ?? [];
  const isFused = causes[0]?.id === 'qkv-layout' && fused !== undefined && others.length === 0;
  return isFused ? { ...fault, check: { ...check, b: fused, tensorB: undefined } } : fault;
}

export function inOrder(faults: readonly Fault[]): Fault[] {
  const kinds = new Map<string, Fault>();
  // One more weight to draw shifts the random numbers, and so the batches, so other weights come before those.
  const stageOf = ({ check, causes }: Fault): number =>
    causes[0]?.id === 'data-order' ? STAGES.indexOf('weights') + 0.5 : STAGES.indexOf(check.stage);
  const order = (x: Fault, y: Fault): number => x.check.step - y.check.step || stageOf(x) - stageOf(y);
  for (const fault of faults.map(atFusedLayer).sort(order)) {
    const keys = [kindOf(fault), settingOf(fault)].filter((key) => key !== undefined);
    const first = keys.map((key) => kinds.get(key)).find(Boolean) ?? { ...fault, alike: [] };
    for (const key of keys) if (!kinds.has(key)) kinds.set(key, first);
    if (fault.check.a !== first.check.a && !first.alike.includes(fault.check.a)) first.alike.push(fault.check.a);
  }
  return [...new Set(kinds.values())];
}
