// mg-compare on two data sets.
const fs = require('node:fs');
const { compare } = require('mg-align');
const { Pipeline, toArray, vision } = require('mg-align/data');
const { fixture, mgCompare, mgData, noise, scratch } = require('./helpers');

const at = scratch();
const whole = (count, seed, top) => Array.from(noise(count, seed), (x) => Math.floor(((x + 1) / 2) * top));
const pictures = Array.from({ length: 12 }, (_, n) => ({
  image: { ...toArray(whole(108, n, 256), 'uint8'), shape: [6, 6, 3] },
  label: n % 5,
}));
const texts = Array.from({ length: 12 }, (_, n) =>
  whole(9, n, 500).map((id, place) => (place < 4 + (n % 4) ? id + 3 : 0)),
);
const sentences = texts.map((ids) => ({ tokens: ids.slice(0, 8), labels: ids.slice(1) }));

let count = 0;
async function saved(rows, options = { headerSize: 1 << 14, pageSize: 1 << 15 }) {
  const file = at(`set-${count++}`);
  await Pipeline.from(rows).save(file, options);
  return file;
}
const compared = async (a, b, options) => compare(await saved(a), await saved(b, { batchSize: 4 }), options);
const images = (change) => pictures.map((row) => ({ ...row, image: change(row.image) }));
const scaled = (image) => vision.rescale(image, 1 / 255);

test.each([
  [
    'data-order',
    pictures,
    [...pictures.slice(0, 3), ...pictures.slice(3).reverse()],
    3,
    "A's sample 3 is B's sample 11",
  ],
  ['channel-order', pictures, images((image) => vision.flip(image, 'channels')), 0, 'RGB against BGR'],
  ['channel-order', pictures, images((image) => scaled(vision.flip(image, 'channels'))), 0, '0–255 in A and 0–1'],
  ['flip', pictures, images(vision.flip), 0, 'mirrored'],
  ['value-range', pictures, images((image) => vision.hwcToChw(scaled(image))), 0, '0–255 in A and 0–1 in B'],
  [
    'normalization',
    images(scaled),
    images((image) => vision.normalize(scaled(image), [0.5, 0.4, 0.2], [0.5, 0.2, 0.25])),
    0,
    '[2, 5, 4] × A + [-1, -2, -0.8]',
  ],
  ['image-size', pictures, images((image) => vision.resize(image, 8)), 0, '[8, 8, 3] in B'],
  ['offset', pictures, pictures.map((row) => ({ ...row, label: row.label + 1 })), 0, 'A + 1'],
  [
    'token-shift',
    sentences,
    sentences.map(({ tokens }) => ({ tokens, labels: tokens })),
    0,
    'labels is shifted by one token',
  ],
  [
    'padding-id',
    sentences,
    sentences.map((row) => ({ ...row, labels: row.labels.map((id) => id || -100) })),
    0,
    '0 in A and -100 in B',
  ],
])('%s is named: %#', async (id, a, b, sample, message) => {
  expect(await compared(a, b)).toMatchObject({
    verdict: 'diverged',
    first: { stage: 'data', sample },
    causes: [{ id, message: expect.stringContaining(message) }],
  });
});

test('one changed token is found, and given no cause', async () => {
  const changed = sentences.map((row, n) => (n === 7 ? { ...row, tokens: row.tokens.with(2, 1) } : row));
  const { first, causes, samples } = await compared(sentences, changed);
  expect([first, causes, samples]).toMatchObject([{ a: 'tokens', sample: 7, element: [2] }, [], { differing: 1 }]);
});

test('other names, types and layouts of the same samples are aligned', async () => {
  const renamed = pictures.map(({ image, label }) => ({ x: vision.hwcToChw(vision.rescale(image, 1)), y: label }));
  expect(await compared(pictures, renamed)).toMatchObject({ verdict: 'aligned', samples: { compared: 12 } });
});

test('a missing sample is a divergence, and a column that cannot be paired is no agreement', async () => {
  const shorter = await compare(await saved(pictures), await saved(pictures.slice(0, -1)));
  expect(shorter).toMatchObject({ verdict: 'diverged', causes: [{ id: 'sample-count' }] });
  expect(
    (
      await compared(
        pictures,
        pictures.map(({ label }) => ({ label })),
      )
    ).verdict,
  ).toBe('inconclusive');
});

test('token ids out of range are flagged', async () => {
  const { findings } = await compared(sentences, sentences, { vocabSize: 400 });
  const beyond = sentences.flatMap(({ tokens }) => tokens).filter((id) => id >= 400).length;
  expect(findings).toContainEqual({
    id: 'token-range',
    message: expect.stringContaining(`in A, tokens has ${beyond} token ids`),
  });
});

test.each(['cifar10', 'mnist', 'images', 'megatron'])('the command finds %s aligned with its batches', (name) => {
  const source = fixture('data', name);
  expect(mgData(['convert', source, at(name), '--batch-size', '1']).status).toBe(0);
  expect(mgCompare([source, at(name), '--html', at(`${name}.html`)])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^ALIGNED/),
  });
});

test('two tables that are no logs are data sets', () => {
  fs.writeFileSync(at('a.csv'), 'width,kind\n1.5,x\n2.5,y\n');
  fs.writeFileSync(at('b.csv'), 'width,kind\n1.5,x\n2.5,z\n');
  expect(mgCompare([at('a.csv'), at('b.csv')])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('sample 1: kind'),
  });
});
