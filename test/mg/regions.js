// Seeded random programs over the standard functions, regions around graphs, and points to sample from them.
const { alea } = require('seedrandom');

const ACTIVATIONS = [
  ...['linear', 'relu', 'relu6', 'hardSigmoid', 'tanh', 'sigmoid', 'softsign', 'softplus', 'elu', 'selu'],
  ...['swish', 'mish', 'gelu', 'gelu_new', 'softmax', 'logSoftmax'],
];

/** Every label of these programs has `width` columns. With `whole`, the inputs are integers. */
function regions(seed, { width = 2, whole = false } = {}) {
  const random = alea(String(seed));
  const below = (count) => Math.floor(random() * count);
  const oneOf = (list) => list[below(list.length)];
  const number = () => (whole ? below(7) - 3 : Math.fround(4 * random() - 2));

  function expression(depth, variables) {
    const sub = (names = variables) => `(${expression(depth - 1, names)})`;
    const image = (sigmas) => {
      const [phi, sigma] = [oneOf(['', '', 'weighted', 'plus']), oneOf(sigmas)];
      return oneOf([`<${phi}|${sigma}`, `|${phi}>${sigma}`]);
    };
    const k = () => (whole ? number() : number().toFixed(2));
    if (depth <= 0) {
      if (variables.length > 0 && random() < 0.4) return oneOf(variables);
      const common = [
        'i',
        'relu',
        'total',
        `scale[${k()}]`,
        `shift[${k()}]`,
        `mul(i, const[${k()}])`,
        'concat(col[1], col[0])',
      ];
      if (whole) return oneOf([...common, image(['sum', 'max', 'min']), image(['min[2]', 'max[-1]'])]);
      return oneOf([
        oneOf(common),
        image(['sum', 'mean', 'max', 'min', 'min[1.1]', 'max[-0.7]']),
        image(['sum', 'mean']),
        oneOf([`dense[${width}]`, `dense[3] ; relu ; linear[${width}] ; bias`]),
        oneOf(['tanh', 'sigmoid', 'softmax', 'pow[2]', 'pow[3]', 'relu ; pow[0.5]', 'relu ; shift[1] ; pow[-0.5]']),
        oneOf([`layer[${oneOf(ACTIVATIONS)}]`, 'leaky', 'dropout[0.5]', 'pow[-1]']),
      ]);
    }
    const test = () => `(${sub()} ; ${oneOf(['gt', 'gt', 'lt', 'eq'])}[${k()}])`;
    const logic = () =>
      oneOf([
        test,
        () => `${oneOf(['and', 'or'])}(${test()}, ${test()} ; not)`,
        () => `${test()} ; ${oneOf(['<|any', '|>all'])}`,
        () => `(fix B = ${test()} in or(B, B ; |>any))`,
      ])();
    const name = `X${depth}`;
    const forms = [
      () => `${sub()} ; ${sub()}`,
      () => `${sub()} ; ${sub()} ; ${sub()}`,
      () => `${oneOf(['add', 'sub', 'mul', 'max', 'min'])}(${sub()}, ${sub()})`,
      () => `(${sub()} || ${sub()}) ; ${oneOf(['add', 'sub', 'p2'])}`,
      () => `if ${logic()} then ${sub()} else ${sub()}`,
      () => `(${logic()} || i) ; (${sub()} | ${sub()})`,
      () => `rep ${sub()} for ${below(4)}`,
      () => `repeat ${name} = ${sub()} in ${sub([...variables, name])} for ${below(4)}`,
      () => `def F(${name}) { ${sub([...variables, name])} } in F(${sub()})`,
      () => `${sub()} ; (${oneOf(['max(i, <|max)', 'min(i, |>min)', 'min(i, <|min[inf])', 'max(i, |>max[-inf])'])})*`,
    ];
    const ofFloats = [
      () => `div(${sub()}, ${sub()} ; ${oneOf(['i', 'relu ; shift[0.5]', 'sigmoid ; shift[-2]'])})`,
      () => `mul(${sub()}, ${logic()} ; float)`,
      () =>
        `fix ${name} = ${sub()} in add(${sub()}, ${name} ; ${oneOf(['<|mean', '|>max', 'tanh'])} ; scale[${oneOf([0.5, -0.5])}])`,
    ];
    return oneOf(whole ? forms : [...forms, ...ofFloats])();
  }

  /** One graph, or a batch of two, with its edges in no order. */
  function region() {
    const sizes = Array.from({ length: 1 + below(2) }, () => 1 + below(4));
    const i = sizes.flatMap((size, graph) => Array(size).fill(graph));
    const edges = i
      .flatMap((graph, u) => i.flatMap((other, v) => (graph === other && random() < 0.5 ? [[random(), [u, v]]] : [])))
      .sort(([a], [b]) => a - b)
      .map(([, edge]) => edge);
    const box = (rows, columns) => {
      const most = oneOf(whole ? [0, 1, 2] : [0, 1e-5, 0.02, 0.3, 1]);
      const lower = rows.map(() => Array.from({ length: columns }, number));
      const reach = () => (whole ? below(most + 1) : random() < 0.2 ? 0 : most * random());
      return { lower, upper: lower.map((row) => row.map((value) => value + reach())) };
    };
    const [x, e, share] = [box(i, width), box(edges, 1), oneOf([0, 0.2, 0.6])];
    return {
      graph: { x: x.lower, e: e.lower, edges, i },
      uncertainty: { x, e, edges: edges.filter(() => random() < share) },
    };
  }

  /** A corner of the region or a point inside it, with some of the uncertain edges left out. */
  function sample({ graph, uncertainty }) {
    const [share, absent] = [
      oneOf([() => below(2), () => below(2), random, () => 0, () => 1]),
      oneOf([0, 0.5, 0.5, 1]),
    ];
    const between = (from, to, part) => (part === 1 ? to : from + (whole ? Math.round : Number)(part * (to - from)));
    const point = ({ lower, upper }) =>
      lower.map((row, r) => row.map((from, c) => between(from, upper[r][c], share())));
    const kept = graph.edges.map((edge) => !uncertainty.edges.includes(edge) || random() >= absent);
    const present = (_, edge) => kept[edge];
    return {
      ...graph,
      x: point(uncertainty.x),
      e: uncertainty.e && point(uncertainty.e).filter(present),
      edges: graph.edges.filter(present),
    };
  }

  return { program: () => expression(1 + below(3), []), region, sample, number, oneOf };
}

module.exports = { ACTIVATIONS, regions };
