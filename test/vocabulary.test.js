// Vocabularies, and what a pipeline says of itself. The fixture comes from the real MindSpore.
const fs = require('node:fs');
const { openData, Pipeline, Vocabulary } = require('mg-align/data');
const { fixture, scratch } = require('./helpers');

const at = scratch();
const { rows, built, read, described } = require(fixture('data', 'vocabularies.json'));
const entries = (ids) => Object.entries(ids).sort();

test.each(built)('a vocabulary with $options', ({ options, ids }) => {
  const lists = Pipeline.from(rows.map((text) => ({ text, label: 1 })));
  expect(entries(lists.vocabulary({ ...options, columns: ['text'] }).toJSON())).toEqual(entries(ids));
  const sentences = Pipeline.from(rows.map((row) => row.join(' ')));
  const vocabulary = sentences.vocabulary({ ...options, tokenize: (text) => text.split(' ') });
  vocabulary.save(at('built.txt'), { overwrite: true });
  for (const again of [Vocabulary.fromFile(at('built.txt')), Vocabulary.fromIds(ids)])
    expect(again.tokensOf(Object.values(ids))).toEqual(Object.keys(ids));
});

test('a vocabulary from a file, however it was saved', () => {
  const options = { delimiter: ',', size: 3, specialTokens: ['<pad>', '<unk>'], specialFirst: false };
  for (const content of [read.text, Buffer.from(`\ufeff${read.text.replaceAll('\n', '\r\n')}\r\n`, 'utf16le')]) {
    fs.writeFileSync(at('vocab.txt'), content);
    const vocabulary = Vocabulary.fromFile(at('vocab.txt'), options);
    expect(vocabulary.toJSON()).toEqual(read.ids);
    expect([...vocabulary.idsOf(['is', 'the world'], { unknown: '<unk>' })]).toEqual(read.looked_up);
  }
});

test('a special token that is also in the texts gets one id', () => {
  const texts = Pipeline.from(['a', 'a', '<unk>']);
  expect(texts.vocabulary({ specialTokens: ['<unk>'] }).toJSON()).toEqual({ '<unk>': 0, a: 1 });
});

test('what would give wrong ids is refused', () => {
  fs.writeFileSync(at('gap.txt'), 'a\n\nb\n');
  expect(() => Vocabulary.fromFile(at('gap.txt'))).toThrow('gap.txt: line 2 is blank');
  expect(() => Vocabulary.fromList(['a'], { specialTokens: ['a'] })).toThrow('"a" twice');
  expect(() => Vocabulary.fromList(['a']).idsOf(['b'])).toThrow('"b" is not in the vocabulary');
  expect(() => Vocabulary.fromList(['a']).tokensOf([1])).toThrow('no token has the id 1');
  expect(() => Vocabulary.fromIds({ a: 0, b: 2 }).save(at('holes.txt'))).toThrow('id 1 is missing');
  expect(() => Pipeline.from([{ label: 1 }]).vocabulary()).toThrow('label: does not hold text');
  expect(() => Pipeline.from(['a']).repeat().vocabulary()).toThrow('needs an end');
});

test('classes, columns, and the sizes of batches and repeats', () => {
  const [images, cifar] = ['images', 'cifar10'].map((name) => openData(fixture('data', name)));
  const batches = Pipeline.from([0, 1, 2, 3].map((label) => ({ x: [[0, 0, 0]], label })))
    .repeat(2)
    .apply((data) => data.batch(2))
    .repeat(3);
  expect({
    classCount: images.take(1).classCount(),
    classes: images.classes,
    batchSize: batches.batchSize,
    repeatCount: batches.repeatCount,
    shapes: Object.fromEntries(Object.entries(batches.fields()).map(([name, { shape }]) => [name, shape])),
  }).toEqual(described);
  expect([cifar.batch(2).classCount(), images.take(1).classCount('label')]).toEqual([10, 1]);
  expect(images.fields()).toEqual({
    image: { type: 'bytes', shape: [] },
    label: { type: 'int32', shape: [] },
    file_name: { type: 'string', shape: [] },
  });
  const own = Pipeline.from([5, 0, 5, 9].map((label) => ({ label, kind: label ? 'some' : 'none' })));
  expect([own.classCount(), own.batch(3).classCount(), own.batch(3).classCount('kind')]).toEqual([3, 3, 2]);
  expect(() => own.apply(() => 1)).toThrow('returns a pipeline');
});
