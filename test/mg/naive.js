// mG's meaning, written down as directly as possible: on the tree as parsed, on one graph, with labels of width 1.
const each = (f) => (x) => [x[0].map((_, node) => f(...x.map((label) => label[node])))];
const all =
  (f) =>
  ([x]) => [x.map(() => f(x))];
const sum = (list) => list.reduce((a, b) => a + b, 0);

const PSI = {
  inc: each((x) => x + 1),
  dbl: each((x) => 2 * x),
  mod: each((x) => ((x % 7) + 7) % 7),
  cap: each((x) => Math.min(x, 9)),
  add: each((a, b) => a + b),
  sub: each((a, b) => a - b),
  larger: each(Math.max),
  '+': each((...x) => sum(x)),
  swap: ([a, b]) => [b, a],
  pair: ([x]) => [x, x.map((value) => value + 1)],
  total: all(sum),
  top: all((x) => Math.max(...x)),
};
const PHI = { w: (i, e) => i * e, weighted: (i, e) => i * e, diff: (i, e, j) => i - j };
const largest = (messages) => (messages.length ? Math.max(...messages) : 0);
const SIGMA = { sum, fsum: sum, max: largest, fmax: largest };

/** The program does not end, or leaves the numbers that float32 holds exactly. */
class OutOfReach extends Error {}

function interpret(tree, { x, edges, e }) {
  let work = 0;
  function applyName({ name, parameter }, input) {
    if (name === 'gt') return each((value) => value > Number(parameter))(input);
    if (PSI[name]) return PSI[name](input);
    const [, first, dash, last] = /^p(\d*)(-?)(\d*)$/.exec(name);
    return input.slice((first || 1) - 1, dash ? last || undefined : first);
  }
  function fixpoint(step, start) {
    for (let [value, round] = [start, 0]; round < 40; round++) {
      const next = step(value);
      if (String(next) === String(value)) return step(next);
      value = next;
    }
    throw new OutOfReach();
  }
  const repeat = (step, start, count) => (count === 0 ? start : repeat(step, step(start), count - 1));

  function meaning(node, input, names) {
    const of = (part, given = input, scope = names) => run(part, given, scope);
    const closure = (part, scope) => (given) => run(part, given, scope);
    switch (node.type) {
      case 'identity':
        return input;
      case 'name':
        return names[node.name] ? names[node.name](input) : applyName(node, input);
      case 'image': {
        const received = input[0].map(() => []);
        edges.forEach(([u, v], edge) => {
          const [from, to] = node.direction === 'pre' ? [u, v] : [v, u];
          received[to].push(node.phi ? PHI[node.phi.name](input[0][from], e[edge], input[0][to]) : input[0][from]);
        });
        return [received.map(SIGMA[node.sigma.name])];
      }
      case 'call': {
        const defined = names[`def ${node.callee.name}`];
        if (defined)
          return defined(
            node.args.map((arg) => closure(arg, names)),
            input,
          );
        return applyName(
          node.callee,
          node.args.flatMap((arg) => of(arg)),
        );
      }
      case 'sequence':
        return node.steps.reduce((value, step) => of(step, value), input);
      case 'parallel':
        return node.parts.flatMap((part) => of(part));
      case 'if':
        return of(of(node.test)[0].every(Boolean) ? node.whenTrue : node.whenFalse);
      case 'choice':
        return of(input[0].every(Boolean) ? node.whenTrue : node.whenFalse, input.slice(1));
      case 'star':
        return fixpoint((value) => of(node.body, value), input);
      case 'rep':
        return repeat((value) => of(node.body, value), input, node.count);
      case 'let':
        return of(
          node.body,
          input,
          node.bindings.reduce((scope, { name, value }) => ({ ...scope, [name]: closure(value, scope) }), names),
        );
      case 'def': {
        const call = (args, given) =>
          of(node.value, given, { ...names, ...Object.fromEntries(node.parameters.map((name, k) => [name, args[k]])) });
        return of(node.body, input, { ...names, [`def ${node.name}`]: call });
      }
      default: {
        const step = (value) => of(node.body, input, { ...names, [node.variable]: () => value });
        return node.type === 'fix' ? fixpoint(step, of(node.initial)) : repeat(step, of(node.initial), node.count);
      }
    }
  }
  function run(node, input, names) {
    const result = meaning(node, input, names);
    if (++work > 20_000 || result.flat().some((value) => Math.abs(value) > 2 ** 18)) throw new OutOfReach();
    return result.map((label) => label.map((value) => (value === 0 ? 0 : value)));
  }
  try {
    return run(tree, [x], {});
  } catch (error) {
    if (error instanceof OutOfReach) return undefined;
    throw error;
  }
}

module.exports = { interpret };
