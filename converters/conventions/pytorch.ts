// PyTorch's convention, which is the common form but for its batch counters.
import { Derived, place, type Entries } from '../derived';
import { COUNTER, joined, type Convention } from '../layers';
import { readDotted } from './dotted';
import { settleRanks } from './guesses';

export const pytorch: Convention = {
  read: (entries) => readDotted(entries, false),

  write(layers, circumstances) {
    const entries: Entries = new Map();
    for (const { path, kind, members, suffix = '' } of settleRanks(layers, circumstances)) {
      for (const [role, { value }] of members) place(entries, joined(path, role + suffix), value);
      if (kind === 'batchNorm' && !members.has(COUNTER))
        place(entries, joined(path, COUNTER), Derived.zeros('int64', []));
    }
    return entries;
  },
};
