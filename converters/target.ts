// --like: the names, shapes and order that the output must have, from a checkpoint of the target model or a run of it.
import fs from 'node:fs';
import { InputError } from '../src/errors';
import type { Checkpoint } from '../src/formats/checkpoint';
import { openCheckpoint } from '../src/formats/open-checkpoint';
import { kindOf } from '../src/frameworks/layer-kinds';
import { parameterRole } from '../src/frameworks/names';
import { manifestIn, openRun } from '../src/run/reader';
import type { TensorSource } from '../src/tensor/source';
import { zeros } from '../src/tensor/views';
import { conventionOf, CONVENTIONS } from './conventions/index';
import { Derived, type Entries } from './derived';
import { Issues } from './issues';
import { joined, type ConventionName, type Layer } from './layers';
import { modelWeights } from './model-weights';

export interface Target {
  /** Tied weights have the same `tensor`. */
  entries: Entries;
  convention: ConventionName;
  /** Names that need not be filled: a run does not say which of its buffers are saved. */
  optional: Set<string>;
  ordered: boolean;
  /** For a TF.js run, which has no layer graph: whether the model flattens anything. */
  flattens?: boolean;
  /** A TF.js topology for the output. */
  model?: Checkpoint['model'];
}

/** safetensors are sorted by dtype and name. */
export const keepsOrder = ({ format }: Checkpoint): boolean => format !== 'safetensors';

export function targetOf(checkpoint: Checkpoint, convention = conventionOf(checkpoint)): Target {
  const entries = modelWeights(checkpoint, convention, new Issues());
  return {
    entries,
    convention,
    optional: new Set(),
    ordered: keepsOrder(checkpoint),
    model: checkpoint.model,
  };
}

function targetOfRun(folder: string): Target {
  const { ranks, manifest } = openRun(folder);
  const [step] = ranks[0]?.steps ?? [];
  const convention = manifest.framework?.name;
  if (step === undefined || !convention || !Object.hasOwn(CONVENTIONS, convention))
    throw new InputError(folder, 'holds no step of a model in detail');
  if (manifest.include.length > 0)
    throw new InputError(folder, 'was recorded with --include, so it lacks some of the parameters');
  const layers = new Map(manifest.layers.map((layer) => [layer.name, layer]));
  const tensors = new Map<string | undefined, TensorSource>();
  for (const { kind, name, slot, dtype, shape, stored } of ranks[0]!.rows(step)) {
    if (!stored && (kind === 'param' || kind === 'buffer'))
      tensors.set(kind === 'param' ? name : layers.get(name)?.buffers[slot], zeros(dtype, shape));
  }
  const target: Target = {
    entries: new Map(),
    convention: convention as ConventionName,
    optional: new Set(),
    ordered: true,
  };
  const canonical: Layer[] = [];
  for (const layer of manifest.layers) {
    const kind = kindOf(layer.base, layer.settings);
    const members: Layer['members'] = new Map();
    for (const [local, row] of Object.entries({ ...layer.parameters, ...layer.buffers })) {
      const tensor = tensors.get(row);
      // A tied weight has one row, but PyTorch's state dict has it under every name.
      const name = convention === 'pytorch' && layer.parent !== null ? joined(layer.name, local) : row;
      if (!tensor) continue;
      target.entries.set(name, Derived.of(name, tensor));
      members.set(
        parameterRole(kind, local)
          .replace('_l0', '')
          .replace(/^bias$/, 'recurrent_kernel' in layer.parameters ? 'bias_ih' : 'bias'),
        { name, value: target.entries.get(name)! },
      );
      if (local in layer.buffers && !/^(running|moving)_|^num_batches/.test(local)) target.optional.add(name);
    }
    if (members.size > 0)
      canonical.push({
        path: layer.name,
        kind: kind === 'convTranspose' ? 'conv' : (kind ?? 'scale'),
        members,
        suffix: members.has('weight_hh') ? '_l0' : undefined,
      });
  }
  if (convention !== 'tfjs') return target;
  // A run has TF.js's weights in PyTorch's order of axes.
  const flattens = manifest.layers.some(({ base }) => base === 'Flatten' || base === 'Reshape');
  const laidOut = CONVENTIONS.tfjs.write(canonical, { issues: new Issues(), source: 'tfjs', ordered: true, flattens });
  return {
    ...target,
    flattens,
    entries: new Map([...laidOut].map(([name, { tensor }]) => [name, Derived.of(name, tensor)])),
  };
}

export async function openTarget(given: string, convention?: ConventionName): Promise<Target> {
  const isRun = fs.existsSync(given) && fs.statSync(given).isDirectory() && manifestIn(given);
  return isRun ? targetOfRun(given) : targetOf(await openCheckpoint(given), convention);
}
