// The mG language: conformance, random programs against a naive interpreter, and what is refused.
const fs = require('node:fs');
const path = require('node:path');
const fc = require('fast-check');
const mg = require('mg-align/mg');
const { PUBLIC_DATA, testWithPublicData } = require('./helpers');
const { batchOf, compiler, values } = require('./mg/functions');
const { interpret } = require('./mg/naive');
const { generator } = require('./mg/random');

const { MGError, normalize, parse, print, tf } = mg;
const GRAPH = {
  x: [3, 1, 4],
  edges: [
    [0, 1],
    [1, 2],
  ],
  e: [1, 2],
};

describe('the conformance cases', () => {
  const suite = () => JSON.parse(fs.readFileSync(path.join(PUBLIC_DATA, '..', 'reference', 'mg-cases.json'), 'utf8'));

  testWithPublicData.each(['wasm', 'cpu'])('give the expected and the intended values on %s', (backend) => {
    const {
      graph: { x, edges, e },
      cases,
      knownLibmgBugs,
    } = suite();
    mg.useBackend(backend);
    expect(cases.length + knownLibmgBugs.length).toBeGreaterThan(30);
    for (const { program, expected, intended, tolerance, batch } of [...cases, ...knownLibmgBugs]) {
      const inputs = batch ? batchOf(batch.map((own) => ({ x: own, edges, e }))) : { x, edges, e };
      for (const [text, memoize] of [
        [program, false],
        [program, true],
        [normalize(program), false],
      ]) {
        const model = compiler({ batch: Boolean(batch), tolerance }).compile(text, { memoize });
        expect([text, values(model.call(inputs))]).toEqual([text, expected ?? intended]);
      }
    }
  });
  afterAll(() => mg.useBackend('wasm'));

  testWithPublicData('parse as stated', () => {
    const { sameParse, syntaxErrors } = suite();
    for (const { program, sameAs } of sameParse) expect(parse(program)).toEqual(parse(sameAs));
    for (const { program } of syntaxErrors) expect(() => parse(program)).toThrow(MGError);
  });
});

test('random programs agree with the naive interpreter: plain, memoised, normalised and in batches', () => {
  const [single, batched, tensors] = [compiler(), compiler({ batch: true }), tf.memory().numTensors];
  let compared = 0;
  for (let seed = 0; seed < Number(process.env.MG_PROGRAMS ?? 400); seed++) {
    const random = generator(seed);
    const [program, graphs] = [random.program(), [random.graph(), random.graph(), random.graph()]];
    const expected = graphs.map((graph) => interpret(parse(program), graph));
    if (expected.includes(undefined)) continue;
    compared++;
    const joined = expected[0].map((_, member) => expected.flatMap((tuple) => tuple[member]));
    const normal = print(single.compile(program).expression);
    expect(normal).not.toMatch(/\b(let|def|fix|repeat)\b/);
    expect([program, interpret(parse(normal), graphs[0]) ?? expected[0]]).toEqual([program, expected[0]]);
    for (const memoize of [false, true]) {
      expect([program, values(single.compile(program, { memoize }).call(graphs[0]))]).toEqual([program, expected[0]]);
      expect([program, values(batched.compile(program, { memoize }).call(batchOf(graphs)))]).toEqual([program, joined]);
    }
  }
  expect(compared).toBeGreaterThan(300);
  expect(tf.memory().numTensors).toBe(tensors);
});

test('printing round-trips, and normalising changes neither its input nor a normal form', () => {
  for (let seed = 0; seed < 300; seed++) {
    const tree = parse(generator(seed).program());
    const before = JSON.stringify(tree);
    expect(parse(print(tree))).toEqual(tree);
    if (!interpret(tree, GRAPH)) continue; // It may expand beyond the limit.
    const normal = normalize(tree);
    expect(JSON.stringify(tree)).toBe(before);
    expect(normalize(print(normal))).toBe(print(normal));
  }
  for (const text of ['a | |>s', '(a || b) || c', 'a ; (b ; c)', 'f[ #, ]*']) expect(print(parse(text))).toBe(text);
});

test('any string of tokens parses and round-trips, or is refused with its place', () => {
  const token = fc.constantFrom(
    ...'a i f[x] ; || | < > * ( ) { } , = if then else let def in fix repeat rep for 2 é [ #'.split(' '),
    '\n',
  );
  const property = fc.property(fc.array(token, { maxLength: 9 }), (tokens) => {
    let tree;
    try {
      tree = parse(tokens.join(' '));
    } catch (error) {
      return error instanceof MGError && error.line >= 1 && error.excerpt.includes('^');
    }
    return JSON.stringify(parse(print(tree))) === JSON.stringify(tree);
  });
  fc.assert(property, { seed: 1, numRuns: 4000 });
});

test('the normal form hoists what does not read the variable', () => {
  expect(normalize('fix X = z in (X ; g || h) ; f')).toBe('(h || z) ; (p1 || (p2 ; g || p1) ; f)* ; p2');
  expect(normalize('def twice(G) { G ; G } in twice(dbl)')).toBe('dbl ; dbl');
});

test('an error shows the line, the column, a caret and a suggestion', () => {
  expect(() => compiler().compile('inc ;\n  dbll ; inc', { source: 'a.mg' })).toThrow(
    'a.mg:2:3: unknown ψ function "dbll"; did you mean "dbl"?\n    dbll ; inc\n    ^^^^',
  );
});

test.each(
  [
    ['', /empty/],
    ['inc ;', /1:6/],
    ['<|summ', /σ function "summ"; did you mean "sum"/],
    ['sum', /it is a σ function/],
    ['let first = inc in frist', /did you mean "first"/],
    ['add', /takes 2 labels, not 1/],
    ['(i || i) ; inc', /takes 1 label, not 2/],
    ['def F(A, B) { A } in F(inc)', /takes 2 arguments/],
    ['def F(A) { F(A) } in F(inc)', /unknown ψ function "F"/],
    ['gt', /needs a parameter/],
    ['inc[2]', /takes no parameter/],
    ['p0', /count from 1/],
    ['p2', /member 2 of a tuple of 1 label/],
    ['(i || i) ; <|sum', /without φ takes 1 label/],
    ['(i || i) ; <diff|sum', /3 parameters, but an image of 2 labels passes 5/],
    ['if inc then inc else dbl', /one boolean label, not float32\[1\]/],
    ['if true then inc else true', /gives bool\[1\], but the other gives float32\[1\]/],
    ['true ; (inc | dbl)', /labels after its guard/],
    ['pair*', /turns float32\[1\] into \(float32\[1\], float32\[1\]\)/],
    ['and(inc, dbl)', /"and" cannot take \(float32\[1\], float32\[1\]\)/],
    ['constructor', /unknown ψ function/],
    ['('.repeat(100_000), /nests more than 400/],
    [`inc${'*'.repeat(100_000)}`, /nests more than 400/],
    [`let a = inc, ${'a = a ; a, '.repeat(60)} b = a in b`, /expands to more than 100000 forms/],
    [`${'(i || i) ; '.repeat(40)} i`, /more than 1024 labels/],
    ['rep rep inc for 100000 for 100000', /more than 1000000 rounds/],
  ].map(([program, message]) => [program.slice(0, 40), program, message]),
)('compiling refuses %j', (_, program, message) => {
  expect(() => compiler().compile(program)).toThrow(message);
});

test('a loop fails at its limit, and when it meets NaN, and leaves no tensor behind', () => {
  const tensors = tf.memory().numTensors;
  const tables = { psi: { root: new mg.PsiLocal((x) => x.sub(1).sqrt()) } };
  const limited = compiler({ options: { maxIterations: 20 }, tables });
  expect(() => limited.compile('dbl ; inc*').call(GRAPH)).toThrow(/1:7: this loop has not settled after 20 rounds/);
  expect(() => limited.compile('root*').call(GRAPH)).toThrow(/NaN in round 2, at node 1/);
  expect(tf.memory().numTensors).toBe(tensors);
});

test('the last of three choices gets the unused guard if it takes it', () => {
  for (const last of ['half', 'p2 ; half'])
    expect(values(compiler().compile(`(false || true || i) ; (inc | dbl | ${last})`).call(GRAPH))).toEqual([
      [1.5, 0.5, 2],
    ]);
});

test('a graph settles as it would alone, whatever else is in its batch', () => {
  const model = compiler({ batch: true, tolerance: { float: 1 } }).compile('half*');
  // 4, 2, 1 has settled, and one more round makes 0.5.
  expect(
    values(
      model.call(
        batchOf([
          { x: [4], e: [] },
          { x: [1024], e: [] },
          { x: [3], e: [] },
        ]),
      ),
    ),
  ).toEqual([[0.5, 0.5, 0.375]]);
  expect([...model.iterations]).toEqual([['half*', 10]]);
});

test('what does not change in a loop is computed once, and memoising computes equal parts once', () => {
  let calls = 0;
  const tables = { psi: { counted: new mg.PsiLocal((x) => (calls++, x.add(1))) } };
  const count = (program, memoize) => {
    const model = compiler({ tables }).compile(program, { memoize });
    calls = 0;
    values(model.call(GRAPH));
    return calls;
  };
  expect(count('repeat X = i in add(X, counted) for 5')).toBe(1);
  expect(count('repeat X = i in (repeat Y = i in add(Y, X ; counted) for 4) for 3')).toBe(3);
  expect([false, true].map((memoize) => count('counted ; inc || counted ; dbl', memoize))).toEqual([2, 1]);
  expect(count('inc ; counted || dbl ; counted', true)).toBe(2);
});
