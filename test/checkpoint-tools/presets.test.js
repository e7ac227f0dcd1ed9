// The presets against transformers, megatron-core and MindFormers themselves.
const fs = require('node:fs');
const { convert } = require('mg-align/convert');
const { contentsOf, scratch } = require('../helpers');
const { LEGACY, MCORE, MEGATRON, MODELS, ROUNDING, tripsIn } = require('./preset-trips');

const RANKS = [1, 2];

describe('with transformers 4', () => {
  const at = scratch();
  const trips = tripsIn(at);
  const there = {};
  let back, mcore;

  beforeAll(async () => {
    await trips.transformers('save', MODELS);
    const note = (results, tp) => Object.entries(results).forEach(([name, error]) => (there[`${name}-${tp}`] = error));
    for (const tp of RANKS) note(await trips.megatron(MEGATRON, tp), tp);
    [mcore] = await Promise.all([trips.mcore(MCORE), trips.legacy(LEGACY).then((results) => note(results, 1))]);

    const wrongly = { from: 'mindformers-mcore', to: 'hf', config: at('llama/hf/config.json') };
    await convert(at('llama/megatron-1.0.out'), at('llama/wrong.hf') + '/', wrongly);
    fs.copyFileSync(at('llama/megatron-1.npy'), at('llama/wrong.npy'));
    back = await trips.transformers('check', [...Object.keys(there), 'llama/wrong']);
  });

  test.each([...RANKS.flatMap((tp) => MEGATRON.map((name) => [name, tp])), ...LEGACY.map((name) => [name, 1])])(
    '%s on %i ranks loads strictly and gives the same logits, in both directions',
    (name, tp) => {
      expect(there[`${name}-${tp}`]).toBeLessThan(ROUNDING);
      expect(back[`${name}-${tp}`]).toBeLessThan(ROUNDING);
    },
  );

  test('a wrong layout shows in the logits', () => {
    expect(back['llama/wrong']).toBeGreaterThan(1000 * ROUNDING);
  });

  test.each(MCORE)(
    "%s has the parameters that MindFormers' converters make, and comes back bit for bit",
    async (name) => {
      expect(mcore[name].different).toEqual([]);
      expect(mcore[name].compared).toBeGreaterThan(15);
      expect(await contentsOf(at(`${name}-1.hf`))).toEqual(await contentsOf(at(name, '..', 'hf')));
    },
  );
});

describe('with transformers 5', () => {
  const at = scratch();
  const trips = tripsIn(at);
  const names = MODELS.map((model) => `${model}/megatron-te`);
  let there, back;

  beforeAll(async () => {
    await trips.transformers('save', MODELS, 'newer-tools');
    there = await trips.megatron(names, 1);
    for (const model of MODELS) {
      const config = at(model, 'hf/config.json');
      await convert(at(model, 'state_dict.pt'), at(model, 'unfused.safetensors'), { to: 'hf', config });
      const like = at(model, 'state_dict.pt');
      await convert(at(model, 'megatron-te-1.0.out'), at(model, 'fused.pt'), { like, config });
      fs.copyFileSync(at(model, 'megatron-te-1.npy'), at(model, 'fused.npy'));
    }
    const outputs = MODELS.flatMap((model) => [`${model}/megatron-te-1`, `${model}/fused`]);
    back = await trips.transformers('check', outputs, 'newer-tools');
  });

  test.each(MODELS)('%s goes to Megatron and back, for from_pretrained and for load_state_dict', (model) => {
    expect(there[`${model}/megatron-te`]).toBeLessThan(ROUNDING);
    expect(back[`${model}/megatron-te-1`]).toBeLessThan(ROUNDING);
    expect(back[`${model}/fused`]).toBeLessThan(ROUNDING);
  });

  test.each(MODELS)('the state dict of %s becomes what save_pretrained writes', async (model) => {
    expect(await contentsOf(at(model, 'unfused.safetensors'))).toEqual(await contentsOf(at(model, 'hf')));
  });
});
