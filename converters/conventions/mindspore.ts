// The convention of MindSpore's nn layers. Its mint layers use PyTorch's names, and are read as such.
import { parameterName } from '../../src/frameworks/names';
import { place, type Entries } from '../derived';
import { joined, producerBefore, weightOf, withoutCounter, type Convention, type Layer } from '../layers';
import { readDotted } from './dotted';
import { settleKinds, settleRanks } from './guesses';

/** The dense layers of the frameworks' own transformer layers, which are known by the attention beside them. */
function renameFeedForward(layers: Layer[], from: string, to: string): Layer[] {
  const paths = new Set(layers.map(({ path }) => path));
  const pattern = new RegExp(`^(.*\\.)?${from}([12])$`);
  return layers.map((layer) => {
    const [, parent = '', number] = pattern.exec(layer.path) ?? [];
    const builtin = number && paths.has(`${parent}self_attn.in_proj_weight`) && paths.has(`${parent}norm1`);
    return builtin ? { ...layer, path: parent + to + number } : layer;
  });
}

export const mindspore: Convention = {
  read(entries) {
    // BatchNorm3d keeps its parameters in a BatchNorm2d inside it.
    const unnested = (layer: Layer): Layer =>
      layer.kind === 'batchNorm' ? { ...layer, path: layer.path.replace(/\.bn2d$/, '') } : layer;
    return renameFeedForward(readDotted(entries, true).map(unnested), 'dense', 'linear');
  },

  write(given, circumstances) {
    const { issues } = circumstances;
    const layers = renameFeedForward(settleKinds(settleRanks(given, circumstances), circumstances), 'linear', 'dense');
    const entries: Entries = new Map();
    layers.forEach((layer, index) => {
      const { kind, suffix = '' } = layer;
      const isVolume = kind === 'batchNorm' && weightOf(producerBefore(layers, index))?.shape.length === 5;
      for (const [role, { name, value }] of withoutCounter(layer, issues)) {
        if (isVolume) issues.add('ambiguous', 'taken for a BatchNorm3d, since it follows a 3-D convolution', name);
        const own = kind === 'loose' || kind === 'scale' ? role : parameterName(kind, role, 'mindspore');
        const isCube = kind === 'conv' && value.shape.length === 3;
        const is1d = isCube && !/bil(in|$)|biaffine/i.test(layer.path);
        if (isCube && !is1d) issues.add('ambiguous', 'taken for a bilinear layer, not a 1-D convolution', name);
        place(
          entries,
          joined(isVolume ? `${layer.path}.bn2d` : layer.path, own + suffix),
          is1d ? value.apply({ reshape: value.shape.toSpliced(2, 0, 1) }) : value,
        );
      }
    });
    return entries;
  },
};
