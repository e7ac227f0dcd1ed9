// Sharded checkpoints that the real libraries wrote: read whole, and refused by name when a shard is bad.
const fs = require('node:fs');
const path = require('node:path');
const { convert, readCheckpoint } = require('mg-align/convert');
const { readValues, tensorFrom } = require('mg-align/tensor');
const seedrandom = require('seedrandom');
const { assembled } = require('../dist/src/formats/shards/assemble');
const { outputFormat } = require('../dist/src/formats/save-checkpoint');
const { writeFiles } = require('../dist/src/output');
const { concatenated, permuted, sliced } = require('../dist/src/tensor/views');
const { contentsOf, fixture, mgCompare, mgConvert, noise, scratch } = require('./helpers');
const { FIXTURES } = require('./scripts/make-shards');
const { expectReadWhole } = require('./shard-sets');

const at = scratch();
const shards = (...parts) => fixture('shards', ...parts);
let copies = 0;

/** A copy of a fixture, which a test may damage. */
function copyOf(name) {
  const folder = at(`copy-${copies++}`);
  fs.cpSync(shards(name), folder, { recursive: true });
  return folder;
}

test.each(FIXTURES.flatMap(([, , cases]) => cases))('%s is read whole', (name) => expectReadWhole(shards(), name));

test.each([
  ['fsdp', '__1_0.distcp'],
  ['fsdp', '.metadata'],
  ['tp2-pp2', 'common.pt'],
  ['zero3', 'global_step1/zero_pp_rank_1_mp_rank_00_model_states.pt'],
  ['described', 'iteration_00000005/net-model-0000001-0000004.safetensors'],
])('in %s, naming %s reads the whole folder', async (name, file) => {
  expect(await contentsOf(shards(name, file))).toEqual(await contentsOf(shards(name)));
});

test('what is no weight is listed as left out, and a key reaches it', async () => {
  expect((await readCheckpoint(shards('fsdp'))).leftOut).toEqual(['app.optim']);
  const moments = await contentsOf(shards('fsdp'), { key: 'app.optim.state' });
  expect(moments['0.weight.momentum_buffer'][1]).toEqual([7, 5]);
  expect((await readCheckpoint(shards('tp2-pp2'))).leftOut).toEqual(expect.arrayContaining(['args', 'iteration']));
});

test('tied weights stay one tensor', async () => {
  const { tensors } = await readCheckpoint(shards('zero3'));
  expect(tensors.get('head.weight')).toBe(tensors.get('embed.weight'));
});

test('the commands take a folder of shards', async () => {
  expect(mgConvert([shards('zero3'), at('zero3.pth')]).status).toBe(0);
  expect(await contentsOf(at('zero3.pth'))).toEqual(await contentsOf(shards('zero3.safetensors')));
  expect(mgCompare([shards('mesh'), shards('mesh.safetensors')]).status).toBe(0);
  expect(mgCompare([shards('zero3'), shards('zero2-bf16')]).status).toBe(1);
});

describe.each([
  ['fsdp', '__2_0.distcp'],
  ['fsdp', '.metadata'],
  ['moe-pp2-ep2', '__3_0.distcp'],
  ['zero2-bf16', 'global_step1/bf16_zero_pp_rank_2_mp_rank_00_optim_states.pt'],
  ['zero2-bf16', 'global_step1/mp_rank_00_model_states.pt'],
  ['zero3', 'global_step1/zero_pp_rank_0_mp_rank_00_optim_states.pt'],
  ['zero3', 'global_step1/zero_pp_rank_2_mp_rank_00_model_states.pt'],
  ['tp2-pp2-legacy', 'iter_0000005/mp_rank_01_001/model_optim_rng.pt'],
  ['pp2-vp2-legacy', 'iter_0000005/mp_rank_00_001/model_optim_rng.pt'],
  ['pp2-vp2-legacy', 'iter_0000005/mp_rank_00_000/model_optim_rng.pt'],
  ['optimizer', 'checkpoint/rank_3/net_rank_3-1_1.safetensors'],
  ['stages', 'checkpoint/rank_1/net_rank_1-1_1.safetensors'],
  ['described', 'iteration_00000005/net-model-0000003-0000004.safetensors'],
])('in %s, %s', (name, file) => {
  const shard = /rank_[\d_]+$/.test(path.dirname(file)) ? path.dirname(file) : file;
  const open = (folder) => readCheckpoint(file.startsWith('checkpoint/') ? path.join(folder, 'checkpoint') : folder);

  test('is named when it is missing', async () => {
    const folder = copyOf(name);
    fs.rmSync(path.join(folder, shard), { recursive: true });
    const subject = path.join(folder, shard);
    await expect(open(folder)).rejects.toMatchObject({ subject, reason: expect.stringContaining('missing') });
  });

  test('is named when it is truncated', async () => {
    const folder = copyOf(name);
    const subject = path.join(folder, file);
    fs.truncateSync(subject, fs.statSync(subject).size - 40);
    await expect(open(folder)).rejects.toMatchObject({ subject, reason: expect.stringContaining('truncated') });
  });
});

test('a changed byte in a chunk fails its checksum', async () => {
  const file = path.join(copyOf('flat'), '__0_0.distcp');
  const bytes = fs.readFileSync(file);
  bytes[bytes.indexOf(Buffer.from(Float32Array.of(1, 2).buffer))] ^= 1;
  fs.writeFileSync(file, bytes);
  await expect(contentsOf(file)).rejects.toThrow(/__0_0\.distcp.*CRC/);
});

test('ranks are not merged by the strategy of another run, or without one', async () => {
  const folder = copyOf('optimizer');
  const rank = (number) => path.join(folder, 'checkpoint', `rank_${number}`, `net_rank_${number}-1_1.safetensors`);
  const bytes = fs.readFileSync(rank(1));
  fs.writeFileSync(rank(1), bytes.fill(0, 8 + bytes.readUInt32LE()));
  await expect(readCheckpoint(path.join(folder, 'checkpoint'))).rejects.toThrow(/"norm.weight".*another run/);
  fs.rmSync(path.join(folder, 'strategy'), { recursive: true });
  await expect(readCheckpoint(path.join(folder, 'checkpoint'))).rejects.toThrow('has no strategy folder');
});

test('a name with {rank} finds the strategy too, and says so', async () => {
  const pattern = shards('optimizer', 'checkpoint', 'rank_{rank}', 'net_rank_{rank}-1_1.safetensors');
  const { issues } = await convert(pattern, at('by-strategy.safetensors'));
  expect(await contentsOf(at('by-strategy.safetensors'))).toEqual(await contentsOf(shards('optimizer.safetensors')));
  expect(JSON.stringify(issues)).toContain('ckpt_strategy_rank_0.ckpt');
});

describe('optimizer-parallel ranks without a strategy', () => {
  const SHAPES = {
    'embedding.word_embeddings.weight': [16, 8],
    'decoder.layers.0.input_layernorm.weight': [8],
    'decoder.layers.0.self_attention.linear_proj.weight': [8, 8],
    'decoder.layers.0.mlp.linear_fc2.weight': [8, 12],
  };
  const whole = Object.entries(SHAPES).map(([name, shape]) => {
    return [name, tensorFrom(noise(shape[0] * (shape[1] ?? 1), name), 'float32', shape)];
  });

  async function save(file, tensors) {
    await writeFiles(outputFormat(file).format.files(file, new Map(tensors), { strings: new Map() }), {});
    return file;
  }

  async function saveRanks(folder, count, ways) {
    for (let rank = 0; rank < count; rank++) {
      const rows = (one) => sliced(one, 0, (rank * one.shape[0]) / ways, ((rank + 1) * one.shape[0]) / ways);
      const own = whole.map(([name, one]) => [name, one.shape.length === 1 ? one : rows(one)]);
      await save(at(folder, `rank_${rank}`, 'm.safetensors'), own);
    }
    return at(folder, 'rank_{rank}', 'm.safetensors');
  }

  test('are joined by rows', async () => {
    await convert(await saveRanks('rows', 2, 2), at('rows.safetensors'));
    const expected = await contentsOf(await save(at('whole.safetensors'), whole));
    expect(await contentsOf(at('rows.safetensors'))).toEqual(expected);
    expect(await contentsOf(at('rows'))).toEqual(expected);
  });

  test('are refused when the last is missing', async () => {
    await expect(convert(await saveRanks('short', 3, 4), at('short.pth'))).rejects.toThrow('4 ways and there are 3');
  });
});

describe('joining', () => {
  const counting = (shape) => {
    const length = shape.reduce((count, size) => count * size, 1);
    return tensorFrom(
      Int32Array.from({ length }, (_, index) => index),
      'int32',
      shape,
    );
  };

  test('any cutting of a tensor into boxes is put together again', async () => {
    const random = seedrandom.alea('boxes');
    const below = (limit) => Math.floor(random() * limit);
    const boxes = (offsets, tensor, depth) => {
      const axis = below(offsets.length);
      const size = tensor.shape[axis];
      const cut = below(size + 1);
      if (depth === 0) return [{ offsets, tensor }];
      const second = boxes(offsets.with(axis, offsets[axis] + cut), sliced(tensor, axis, cut, size), depth - 1);
      return [...second, ...boxes(offsets, sliced(tensor, axis, 0, cut), depth - 1)];
    };
    for (let round = 0; round < 60; round++) {
      const shape = Array.from({ length: 1 + below(3) }, () => 1 + below(6));
      const whole = counting(shape);
      const blocks = boxes(Array(shape.length).fill(0), whole, below(5));
      const joined = assembled(shape, blocks, 'x');
      expect(await readValues(joined)).toEqual(await readValues(whole));
      const backwards = [...shape.keys()].reverse();
      expect(await readValues(permuted(joined, backwards))).toEqual(await readValues(permuted(whole, backwards)));
      const lost = blocks.find(({ tensor }) => !tensor.shape.includes(0));
      const rest = blocks.filter((block) => block !== lost);
      expect(() => assembled(shape, rest, 'x')).toThrow('no shard holds');
    }
  });

  test('columns are joined across the edges of reads', async () => {
    const whole = counting([701, 1001]);
    const parts = [sliced(whole, 1, 0, 3), sliced(whole, 1, 3, 990), sliced(whole, 1, 990, 1001)];
    const [reader, values] = [await concatenated(parts, 1).open(), new Int32Array(701 * 1001)];
    const bytes = new Uint8Array(values.buffer);
    for (const piece of [bytes.subarray(0, 20), bytes.subarray(20, 2_500_000), bytes.subarray(2_500_000)])
      await reader.read(piece);
    await reader.close();
    expect(values.findIndex((value, index) => value !== index)).toBe(-1);
  });
});
