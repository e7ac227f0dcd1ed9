// Sharded checkpoints, written afresh by the real libraries, in more forms than the fixtures have.
const { scratch } = require('../helpers');
const { writeShards } = require('../scripts/make-shards');
const { expectReadWhole } = require('../shard-sets');

const at = scratch();

describe.each([
  ['stacks', 'torch', ['fsdp', 'mesh']],
  ['stacks', 'deepspeed', ['zero1', 'zero2-robin', 'zero2-bf16-aligned', 'zero3', 'zero3-bf16']],
  ['stacks', 'megatron', ['tp2-plain-bias', 'tp2-pp2-vp2', 'moe-mixed-tp2-ep2-single', 'moe-ep2-bare']],
  ['old-megatron', 'megatron', ['flat']],
  ['newer-tools', 'mindformers', ['optimizer', 'partial', 'stages', 'described']],
])('in the venv %s, %s', (peer, library, cases) => {
  beforeAll(() => writeShards(at(), peer, library, cases));
  test.each(cases)('%s is read whole', (name) => expectReadWhole(at(), name));
});
