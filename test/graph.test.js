// Graphs, their files and their samplers.
const fs = require('node:fs');
const fc = require('fast-check');
const g = require('mg-align/graph');
const { fixture, mgRun, run, scratch } = require('./helpers');

const { Graph, Sampler } = g;
const at = scratch();
const lists = (arrays) => arrays.map((one) => [...one]);
const write = (name, content) => (
  fs.mkdirSync(at(name, '..'), { recursive: true }),
  fs.writeFileSync(at(name), content),
  at(name)
);
const EDGES = [
  [0, 1],
  [1, 2],
  [3, 4],
];
const X = [
  [0, 1],
  [2, 3],
  [4, 5],
  [6, 7],
  [8, 9],
];
const SEEDED = { seed: 8, numRuns: 60 };

/** All that a graph holds, as plain values. */
const plain = (graph) =>
  JSON.parse(
    JSON.stringify({ ...graph.options, nodeCount: graph.nodeCount }, (_, value) => value?.toArray?.() ?? value),
  );

/** With loops, duplicates and isolated nodes, or with nothing. */
const graphs = fc.nat(7).chain((count) =>
  fc
    .array(fc.tuple(fc.nat(Math.max(count - 1, 0)), fc.nat(Math.max(count - 1, 0))), { maxLength: count && 14 })
    .map((edges) => {
      const nodes = [...Array(count).keys()];
      return new Graph({
        edges,
        x: nodes.map((node) => node + 0.5),
        e: edges.map((_, edge) => edge + 1),
        nodeFeatures: { '名字/../a': Int32Array.from(nodes), flag: nodes.map((node) => node > 2) },
        graphFeatures: { size: [[count, edges.length]] },
        nodeTypes: nodes.map((node) => 'ab'[node % 2]),
      });
    }),
);

describe('the values that the manuals print', () => {
  test('PGL', () => {
    const graph = new Graph({ edges: EDGES, nodeCount: 5 });
    expect([graph.predecessors(), graph.inEdges()].map(lists)).toEqual([
      [[], [0], [1], [], [3]],
      [[], [0], [1], [], [2]],
    ]);
    expect([graph.successors(), graph.outEdges()].map(lists)).toEqual([
      [[1], [2], [], [4], []],
      [[0], [1], [], [2], []],
    ]);
    const [both, merged] = [false, true].map((merged) => g.batch([graph, graph], { merged }));
    expect([both.nodeGraphs.join(''), both.edgeGraphs.join(''), both.graphCount]).toEqual(['0000011111', '000111', 2]);
    expect([merged.nodeGraphs.join(''), merged.graphCount]).toEqual(['0000000000', 1]);
  });

  test('MindSpore', () => {
    const graph = new Graph({
      edges: [
        [0, 1],
        [1, 2],
        [2, 0],
        [2, 3],
        [3, 1],
      ],
    });
    expect(g.neighbours(graph, graph.nodes('0')).toArray()).toEqual([
      [0, 1, -1],
      [1, 2, -1],
      [2, 0, 3],
      [3, 1, -1],
    ]);
    expect(g.neighbours(graph, undefined, { format: 'coo' }).toArray()).toEqual(graph.a.toArray());
    expect(lists(Object.values(g.neighbours(graph, undefined, { format: 'csr' })))).toEqual([
      [0, 1, 2, 4],
      [1, 2, 0, 3, 1],
    ]);
  });

  test('tf_geometric', () => {
    const { a } = g.bothDirections(new Graph({ edges: { sources: [0, 0, 1, 3], targets: [1, 2, 2, 1] } }));
    expect(lists([a.sources, a.targets])).toEqual([
      [0, 0, 1, 1, 1, 2, 2, 3],
      [1, 2, 0, 2, 3, 0, 1, 1],
    ]);
  });
});

test('queries agree with a search of the edge list', () => {
  fc.assert(
    fc.property(graphs, (graph) => {
      const [edges, nodes] = [graph.a.toArray(), [...graph.nodes()]];
      expect([...graph.inDegrees()]).toEqual(nodes.map((node) => edges.filter(([, v]) => v === node).length));
      if (nodes.length > 1)
        expect(lists(graph.successors(nodes, { nodeType: 'b' }))).toEqual(
          nodes.map((node) => edges.filter(([u, v]) => u === node && v % 2).map(([, v]) => v)),
        );
      const pairs = nodes.flatMap((u) => nodes.map((v) => [u, v]));
      expect([...graph.hasEdges(pairs)].map(Boolean)).toEqual([...graph.findEdges(pairs)].map((id) => id >= 0));
      expect([...graph.findEdges(pairs)]).toEqual(
        pairs.map((pair) => edges.findIndex((edge) => String(edge) === String(pair))),
      );
      expect(graph.endsOf(graph.sortedEdges('target').edges)).toEqual(edges.toSorted((p, q) => p[1] - q[1]));
      const total = (one, u, v) =>
        one.a.toArray().reduce((sum, edge, k) => sum + (edge[0] === u && edge[1] === v ? one.e.data[k] : 0), 0);
      const both = g.bothDirections(graph);
      expect(pairs.map(([u, v]) => total(both, u, v))).toEqual(
        pairs.map(([u, v]) => total(graph, u, v) + (u === v ? 0 : total(graph, v, u))),
      );
      expect(new Set(both.a.toArray().map(String)).size).toBe(both.edgeCount);
      const kept = nodes.filter((node) => node % 3).reverse();
      const part = g.subgraph(graph, kept);
      expect(part.a.toArray().map((edge) => [...part.toParent(edge)])).toEqual(
        edges.filter((edge) => edge.every((node) => node % 3)),
      );
      expect([[...part.x.data], [...part.e.data], [...part.fromParent(kept)]]).toEqual([
        kept.map((node) => node + 0.5),
        [...part.parentEdges].map((edge) => edge + 1),
        [...kept.keys()],
      ]);
    }),
    SEEDED,
  );
});

test('a batch, padded or saved, gives its graphs back', async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(graphs, { minLength: 1, maxLength: 4 }), async (parts) => {
      const padded = g.padBatch(g.batch(parts), { nodes: 40, edges: 60 });
      await g.saveGraph(padded, at('图 1'), { overwrite: true });
      const loaded = await g.readGraph(at('图 1'));
      expect([loaded.nodeCount, loaded.edgeCount, plain(loaded)]).toEqual([40, 60, plain(padded)]);
      expect(g.unbatch(loaded).map(plain)).toEqual(parts.map(plain));
    }),
    { ...SEEDED, numRuns: 25 },
  );
});

test('saving replaces nothing unasked, and nothing but a graph; a later format is refused', async () => {
  const graph = new Graph({ edges: EDGES });
  await g.saveGraph(graph, at('kept'));
  await expect(g.saveGraph(graph, at('kept'))).rejects.toThrow(/already exists/);
  write('kept/notes.txt', 'mine');
  await expect(g.saveGraph(graph, at('kept'), { overwrite: true })).rejects.toThrow(/something else/);
  const manifest = JSON.parse(fs.readFileSync(at('kept/graph.json'), 'utf8'));
  write('kept/graph.json', JSON.stringify({ ...manifest, nodeFeatures: [['a', '../../outside']] }));
  await expect(g.readGraph(at('kept'))).rejects.toThrow(/outside the folder/);
  write('kept/graph.json', JSON.stringify({ ...manifest, version: 2 }));
  await expect(g.readGraph(at('kept'))).rejects.toThrow(/format 2.*upgrade/);
});

test('a heterogeneous graph keeps its relations apart', () => {
  const graph = new g.HeteroGraph({
    nodeTypes: [
      [3, 'user'],
      [1, 'item'],
      [2, 'item'],
      [0, 'user'],
    ],
    edges: {
      clicks: [
        [0, 1],
        [3, 2],
      ],
      buys: [
        [1, 2],
        [3, 1],
      ],
    },
    edgeFeatures: {
      clicks: {
        h: [
          [1, 2],
          [3, 4],
        ],
      },
      buys: { h: [5, 6] },
    },
  });
  expect(graph.merged.info()).toMatchObject({ nodes: { user: 2, item: 2 }, edges: { clicks: 2, buys: 2 } });
  expect(lists([graph.merged.inDegrees(), graph.relation('buys').inDegrees(), graph.merged.nodes('user')])).toEqual([
    [0, 2, 2, 0],
    [0, 1, 1, 0],
    [0, 3],
  ]);
  expect(plain(graph.subgraph([2, 3]).relation('clicks'))).toMatchObject({
    a: [[1, 0]],
    edgeFeatures: { h: [[3, 4]] },
  });
  expect(
    new Sampler(graph.merged).metaPathWalks([0, 3], [{ edgeType: 'clicks' }, { edgeType: 'buys' }, 'user']).toArray(),
  ).toEqual([
    [0, 1, 2, -1],
    [3, 2, -1, -1],
  ]);
  expect(() => graph.relation('buy')).toThrow(/did you mean "buys"/);
});

test.each([
  [() => new Graph({ edges: EDGES, nodeFeatures: { h: [1, 2, 3] } }), /source of edge 2 is 3/],
  [() => new Graph({ edges: EDGES, edgeFeatures: { h: [1] } }), /h: has 1 rows, but the graph has 3 edges/],
  [() => new Graph({ edges: EDGES, i: [0, 0, 1, 1, 1] }), /edge 1 joins two graphs/],
  [() => new Graph({ edges: EDGES }).successors([9]), /is 9, not a whole number from 0 to 4/],
  [() => g.subgraph(new Graph({ edges: EDGES }), [0, 1], { edgeIds: [0, 1] }), /edge 1 \(1 → 2\) has an end/],
  [() => g.subgraph(new Graph({ edges: EDGES }), [1, 1]), /1 is given twice/],
  [() => g.transforms.degree(0)(new Graph({ edges: EDGES })), /node 0 has the degree 1/],
  [() => new Sampler(new Graph({ edges: EDGES })).edges(4), /is 4, but there are 3 edges/],
])('bad input %# is refused with its value', (action, message) => expect(action).toThrow(message));

describe('files', () => {
  test.each(['pgl', 'pgl-hetero', 'named.npz', 'dense.npz', 'benchmark.npz', 'csr.npz', 'csc.npz', 'coo.npz'])(
    '%s',
    async (name) => {
      const graph = await g.readGraph(fixture('graphs', name));
      expect([graph.nodeCount, graph.a.toArray(), [...graph.weights.data]]).toEqual([5, EDGES, [2, 3, 4]]);
      expect(graph.x?.toArray()).toEqual(/^c/.test(name) ? undefined : X);
      expect(graph.nodeGraphs.join('')).toBe(name === 'pgl' ? '00011' : '00000');
      expect(graph.nodeTypes?.toArray().join()).toBe(name === 'pgl-hetero' ? 'user,item,item,user,item' : undefined);
    },
  );

  const CSV = 'source,target,weight\n0,1,0.5\n1,2,3\n3,4,4\n';
  test.each(
    Object.entries({
      plain: CSV,
      'no header': CSV.slice(CSV.indexOf('\n') + 1),
      'UTF-16': Buffer.from(`\ufeff${CSV.replaceAll('\n', '\r\n')}`, 'utf16le'),
      'a title and semicolons': `My graph;;\n\n${CSV.replaceAll(',', ';').replace('.', ',')};;\n`,
      'comments and spaces': '# Nodes: 5, Edges: 3\n# From To\n0  1 0.5\n1 2 3\n3 4 4',
      'other order': 'w\tdst\tsrc\n0.5\t1\t0\n3\t2\t1\n4\t4\t3\n',
    }),
  )('an edge list: %s', async (_, content) => {
    expect(plain(await g.readGraph(write('list.csv', content)))).toMatchObject({ a: EDGES, e: [[0.5], [3], [4]] });
  });

  test('named nodes with a table of their own', async () => {
    write('named/nodes.csv', 'id,age,label\nann,30,1\n"b, jr",20,0\n李,40,1\n');
    write('named/edges.csv', 'from,to\n李,ann\nann,"b, jr"\n');
    expect(plain(await g.readGraph(at('named')))).toMatchObject({
      a: [
        [2, 0],
        [0, 1],
      ],
      x: [[30], [20], [40]],
      y: [[1], [0], [1]],
      attributes: { names: ['ann', 'b, jr', '李'] },
    });
    write('named/edges.csv', 'from,to\nann,zed\n');
    await expect(g.readGraph(at('named'))).rejects.toThrow(/edges.csv: line 2 names "zed"/);
    await expect(g.readGraph(write('bad.csv', '0,1,2\n1,2,3\n2,3,x\n'))).rejects.toThrow(/line 3 holds "x"/);
  });

  test('a TU data set is a batch, on which mg-run works graph by graph', async () => {
    const files = {
      A: '1, 2\n2, 3\n4, 5\n',
      graph_indicator: '1\n1\n1\n2\n2\n',
      graph_labels: '-1\n1\n',
      node_labels: '1\n2\n2\n1\n1\n',
    };
    for (const [name, content] of Object.entries(files)) write(`tu/DS_${name}.txt`, content);
    expect(g.unbatch(await g.readGraph(at('tu'))).map(plain)[1]).toMatchObject({
      a: [[0, 1]],
      x: [
        [1, 0],
        [1, 0],
      ],
      y: [[1]],
    });
    expect(JSON.parse(mgRun(['total', '--graph', at('tu'), '--json']).stdout)).toEqual([
      [
        [1, 2],
        [1, 2],
        [1, 2],
        [2, 0],
        [2, 0],
      ],
    ]);
    expect(JSON.parse(mgRun(['<weighted|sum', '--graph', write('list.csv', CSV), '--json']).stdout)).toEqual([
      [[0], [0.5], [3], [0], [4]],
    ]);
  });
});

describe('sampling', () => {
  const DRAWS = 20_000;
  const graph = new Graph({
    edges: [
      [0, 1],
      [0, 2],
      [0, 3],
      [1, 0],
      [1, 2],
      [1, 4],
      [2, 0],
    ],
    e: [1, 0, 3, 1, 1, 1, 1],
    nodeCount: 12,
  });
  const sampler = () => new Sampler(graph, { seed: 1 });
  const [zeros, columnOf] = [new Int32Array(DRAWS), (matrix, column) => matrix.toArray().map((row) => row[column])];

  /** Pearson's test, at a level of about 0.001 for up to 11 degrees of freedom. */
  function expectShares(values, weights) {
    const total = Object.values(weights).reduce((sum, weight) => sum + weight);
    expect([...new Set(values)].map(String).sort()).toEqual(Object.keys(weights).sort());
    const terms = Object.entries(weights).map(([key, weight]) => {
      const expected = (values.length * weight) / total;
      return (values.filter((value) => String(value) === key).length - expected) ** 2 / expected;
    });
    expect(terms.reduce((sum, term) => sum + term)).toBeLessThan(9 + 2.1 * terms.length);
  }
  const evenly = (keys) => Object.fromEntries([...keys].map((key) => [key, 1]));

  test('nodes, edges and neighbours are uniform, and a seed repeats them', () => {
    const one = sampler();
    expectShares(one.nodes(DRAWS), evenly(graph.nodes()));
    expectShares(
      Array.from(zeros, () => one.edges(1).edges[0]),
      evenly(graph.edgeIds()),
    );
    expectShares(
      one.successors(zeros, 2).nodes.map((pair) => pair.toSorted().join()),
      evenly(['1,2', '1,3', '2,3']),
    );
    expect(lists(one.predecessors([2, 5], 9).edges)).toEqual([[1, 4], []]);
    expect(
      lists([...one.nodeBatches(5)])
        .flat()
        .sort((x, y) => x - y),
    ).toEqual([...graph.nodes()]);
    expect(sampler().nodes(50)).toEqual(sampler().nodes(50));
    expect(sampler().nodes(50)).not.toEqual(new Sampler(graph, { seed: 2 }).nodes(50));
  });

  test('hops follow the edges, uniformly or by weight', () => {
    const hops = sampler().hops(zeros, [2, 2]);
    expectShares(columnOf(hops, 2), evenly([1, 2, 3]));
    expect(
      hops
        .toArray()
        .every((row) =>
          [3, 4, 5, 6].every((k) =>
            row[(k - 1) >> 1] === 3 ? row[k] === -1 : graph.a.find(row[(k - 1) >> 1], row[k]) >= 0,
          ),
        ),
    ).toBe(true);
    expectShares(columnOf(sampler().hops(zeros, [1], { weights: true }), 1), { 1: 1, 3: 3 });
  });

  test.each([2, 8])('%i negatives are neither the node nor its neighbours', (count) => {
    const negatives = sampler().negatives(zeros, count);
    expectShares(columnOf(negatives, count), evenly([4, 5, 6, 7, 8, 9, 10, 11]));
    expect(negatives.toArray().every((row) => new Set(row).size === count + 1)).toBe(true);
  });

  test.each([
    [1, 1],
    [0.25, 4],
    [100, 0.01],
  ])('after 0 → 1, a walk with p %d and q %d goes back, across or away', (p, q) => {
    const walks = sampler()
      .walks(new Int32Array(q < 0.1 ? 20 * DRAWS : DRAWS), 2, { p, q })
      .toArray();
    expectShares(
      walks.filter((row) => row[1] === 1).map((row) => row[2]),
      { 0: 1 / p, 2: 1, 4: 1 / q },
    );
  });
});

test('mg-compare and mg-convert load none of this', () => {
  const script =
    "require('mg-align'); console.log(Object.keys(require.cache).filter((file) => /src.(graph|nn)|tensorflow|delaunator/.test(file)).length)";
  expect(run(process.execPath, ['-e', script], { cwd: __dirname }).stdout).toBe('0\n');
});

test('a subgraph of a heterogeneous graph knows its parent', () => {
  const edges = { clicks: { sources: [0, 3], targets: [1, 2] }, buys: { sources: [1, 3], targets: [2, 1] } };
  const whole = new g.HeteroGraph({ edges, nodeTypes: ['user', 'item', 'item', 'user'] });
  const part = whole.subgraph([3, 1]);
  expect(lists([part.toParent([1, 0]), part.fromParent([1]), part.parentNodes])).toEqual([[1, 3], [1], [3, 1]]);
  expect([part.relation('buys').a.toArray(), lists(Object.values(part.parentEdges))]).toEqual([[[0, 1]], [[], [1]]]);
  expect(() => part.fromParent([2])).toThrow('2 is not in the subgraph');
});

test('nodeOffsets are the running counts of nodes', () => {
  const parts = [5, 0, 2].map((nodeCount) => new Graph({ nodeCount }));
  expect(lists([parts[0].nodeOffsets, g.batch(parts).nodeOffsets])).toEqual([
    [0, 5],
    [0, 5, 5, 7],
  ]);
  expect(() => new Graph({ i: [1, 0] }).nodeOffsets).toThrow('node 1 is not');
});

test('defaultNode fills the rest of a row, and no walk goes on from it', () => {
  const sampler = new Sampler(new Graph({ edges: EDGES }), { seed: 1 });
  for (const bias of [{}, { p: 2 }])
    expect(sampler.walks([1, 4], 3, { ...bias, defaultNode: 0 }).toArray()).toEqual([
      [1, 2, 0, 0],
      [4, 0, 0, 0],
    ]);
  expect(sampler.hops([3], [1, 2], { defaultNode: 5 }).toArray()).toEqual([[3, 4, 5, 5]]);
  expect(new Sampler(new Graph({ edges: [[0, 1]] })).negatives([0], 1, { defaultNode: 2 }).toArray()).toEqual([[0, 2]]);
  expect(() => sampler.walks([0], 1, { defaultNode: -2 })).toThrow('defaultNode: is -2');
});
