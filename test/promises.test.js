// What a release promises: its API and flags stay, and so does what it has stored. Only ever add to the snapshot and
// to fixtures/released.
const fs = require('node:fs');
const path = require('node:path');
const { compare, fingerprint, openRun } = require('mg-align');
const { readGraph } = require('mg-align/graph');
const ts = require('typescript');
const { bin, exports: subpaths } = require('../package.json');
const { column, commandFile, fixture, ROOT, run } = require('./helpers');

test('the public API', () => {
  const entries = Object.entries(subpaths).filter(([, { types }]) => types);
  const program = ts.createProgram(
    entries.map(([, { types }]) => path.join(ROOT, types)),
    { types: [], strictNullChecks: true },
  );
  const checker = program.getTypeChecker();
  const isOurs = ({ declarations: [one] = [] }) =>
    one &&
    !/node_modules|dist.vendor/.test(one.getSourceFile().fileName) &&
    !(ts.getCombinedModifierFlags(one) & ts.ModifierFlags.NonPublicAccessibilityModifier);
  const seen = new Set();
  /** A function with its parameters, and anything else with its members, the first time that it is met. */
  const described = (alias) => {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    if (seen.has(symbol) || !isOurs(symbol)) return alias.name;
    seen.add(symbol);
    const types = [checker.getDeclaredTypeOfSymbol(symbol), checker.getTypeOfSymbol(symbol)];
    const members = types.flatMap((type) => type.getProperties().filter(isOurs)).map(({ name }) => name);
    const [call] = [...types[1].getCallSignatures(), ...types[1].getConstructSignatures()];
    const parameters = call
      ? `(${call.parameters.map(({ name }) => name.replace(/^__\d+$/, 'options')).join(', ')})`
      : '';
    return `${alias.name}${parameters}${
      members.length > 0
        ? `: ${[...new Set(members)]
            .filter((name) => !name.startsWith('__'))
            .sort()
            .join(' ')}`
        : ''
    }`;
  };
  const exportsOf = (file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path.join(ROOT, file))));
  expect(
    Object.fromEntries(entries.map(([name, { types }]) => [name, exportsOf(types).map(described).sort()])),
  ).toMatchSnapshot();
});

test('the flags', () => {
  const commands = Object.keys(bin).flatMap((name) =>
    name === 'mg-data' ? ['list', 'convert'].map((verb) => [name, verb]) : [[name]],
  );
  const flagsOf = ([name, ...verb]) =>
    run(process.execPath, [commandFile(name), ...verb, '--help']).stdout.match(/(?<=^ {2})-.*?(?= {2}|$)/gm);
  expect(Object.fromEntries(commands.map((command) => [command.join(' '), flagsOf(command)]))).toMatchSnapshot();
});

test('a run of format 1 opens whole', async () => {
  const folder = fixture('released', 'run-1');
  const { manifest, ranks } = openRun(folder);
  expect([manifest.version, manifest.layers.length, ranks[0].steps, column(ranks[0], 'lr')]).toEqual([
    1,
    8,
    [1],
    [0.1, 0.1, 0.1],
  ]);
  const rows = ranks[0].rows(1);
  expect(rows).toHaveLength(
    fs.readFileSync(path.join(folder, 'rank_0', 'step_1', 'statistic.csv'), 'utf8').split('\n').length - 2,
  );
  for (const row of rows) {
    const { sketch, sample } = await fingerprint(await ranks[0].tensor(1, row));
    expect([Float32Array.from(sketch), Float32Array.from(sample)]).toEqual(
      [row.sketch, row.sample].map((values) => Float32Array.from(values)),
    );
  }
  const verdictWith = async (name) => (await compare(folder, fixture('runs', name))).verdict;
  expect([await verdictWith('mindspore'), await verdictWith('gelu')]).toEqual(['aligned', 'diverged']);
});

test('a graph of format 1 opens whole', async () => {
  const { x, a, nodeFeatures, nodeTypes } = await readGraph(fixture('released', 'graph-1'));
  expect([x.toArray(), [...a.sources], [...a.targets], nodeFeatures['年龄'].toArray(), nodeTypes.names]).toEqual([
    [[1], [2]],
    [0],
    [1],
    [[30], [40]],
    ['item', 'user'],
  ]);
});
