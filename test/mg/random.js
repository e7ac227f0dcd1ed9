// Seeded random graphs, and well-typed random programs over the functions that naive.js knows.
const { alea } = require('seedrandom');

function generator(seed) {
  const random = alea(String(seed));
  const below = (count) => Math.floor(random() * count);
  const oneOf = (list) => list[below(list.length)];

  function graph() {
    const n = 1 + below(6);
    const pairs = Array.from({ length: n * n }, (_, k) => [Math.floor(k / n), k % n]).filter(() => random() < 0.35);
    const edges = pairs
      .map((edge) => [random(), edge])
      .sort(([a], [b]) => a - b)
      .map(([, edge]) => edge);
    return { x: Array.from({ length: n }, () => below(7)), edges, e: edges.map(() => 1 + below(3)) };
  }

  /** An expression from `from` labels to `to` labels. `names` maps each name in scope to what it takes and gives. */
  function expression(from, to, depth, names) {
    const sub = (a, b, scope = names) => `(${expression(a, b, depth - 1, scope)})`;
    const fitting = Object.keys(names).filter((name) => names[name].to === to && (names[name].from ?? from) === from);
    if (fitting.length > 0 && random() < (depth > 0 ? 0.15 : 0.6)) {
      const name = oneOf(fitting);
      return names[name].call ? `${name}(${sub(1, 1)})` : name;
    }
    if (depth <= 0) {
      if (from === to && random() < 0.15) return 'i';
      if (to === 2) return from === 1 ? oneOf(['pair', 'inc || i']) : oneOf(['swap', 'p2 || p1', 'p-2']);
      if (from === 2) return oneOf(['add', 'sub', 'larger', 'p1', 'p2', 'p2-', '+[2]']);
      return oneOf([
        'inc',
        'dbl',
        'mod',
        'cap',
        'total',
        'top',
        '<|sum',
        '|>fsum',
        '<w|max',
        '|weighted>fsum',
        '<weighted|fmax',
        '|diff>sum',
      ]);
    }
    const [middle, name] = [1 + below(2), oneOf(['X', 'Y', 'inc2'])];
    const loop = { ...names, [name]: { to } };
    const guard = () => `${sub(from, 1)} ; gt[${below(4) - 1}]`;
    const forms = [
      () => `${sub(from, middle)} ; ${sub(middle, to)}`,
      () => `${sub(from, middle)} ; ${sub(middle, to)}`,
      () =>
        to === 2
          ? `${sub(from, 1)} || ${sub(from, 1)}`
          : `${oneOf(['add', 'larger', '+'])}(${sub(from, 1)}, ${sub(from, 1)})`,
      () => `if ${guard()} then ${sub(from, to)} else ${sub(from, to)}`,
      () => `(${guard()} || i) ; (${sub(from, to)} | ${sub(from, to)})`,
      () => `${sub(from, to)} ; rep ${sub(to, to)} for ${below(3)}`,
      () =>
        to === 1
          ? `${sub(from, 1)} ; (larger(i, ${sub(1, 1)} ; cap))*`
          : `${sub(from, 2)} ; (p1 || larger(p2, ${sub(2, 1)} ; cap))*`,
      () => `let ${name} = ${sub(middle, to)} in ${sub(from, to, { ...names, [name]: { from: middle, to } })}`,
      () =>
        `def F(${name}) { ${sub(from, to, { ...names, [name]: { from: 1, to: 1 } })} } in ${sub(from, to, { ...names, F: { from, to, call: true } })}`,
      () => `repeat ${name} = ${sub(from, to)} in ${sub(from, to, loop)} for ${below(4)}`,
      () =>
        `fix ${name} = ${sub(from, to)} in ${to === 1 ? `larger(${name}, ${sub(from, 1, loop)} ; cap)` : sub(from, to, loop)}`,
    ];
    return oneOf(forms)();
  }

  return { graph, program: () => expression(1, 1 + below(2), 1 + below(4), {}) };
}

module.exports = { generator };
