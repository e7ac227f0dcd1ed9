// A served graph against the same graph in this process, and the quick walks against walks taken one by one.
const fc = require('fast-check');
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const grpc = require('@grpc/grpc-js');
const seedrandom = require('seedrandom');
const { connectGraph, Graph, neighbours, Sampler, serveGraph, subgraph } = require('mg-align/graph');
const { packed, SESSION, unpacked } = require('../dist/src/graph/remote/protocol');

const graph = new Graph({
  x: { data: Float32Array.of(1, 2, 3, 4, 5, 6, 7, 8, 9, 10), shape: [5, 2] },
  edges: { sources: [0, 0, 1, 2, 2, 3], targets: [1, 2, 2, 0, 4, 0] },
  e: [1, 2, 3, 4, 5, 6],
  nodeTypes: ['user', 'item', 'item', 'user', 'item'],
  nodeFeatures: { seen: [true, false, true, true, false] },
});

let server;
beforeAll(async () => (server = await serveGraph(graph, { port: 0, maxRequestBytes: 4096 })));
afterAll(() => server.close());

async function connected(use, options) {
  const remote = await connectGraph({ port: server.port, ...options });
  await use(remote).finally(() => remote.close());
}

test('every query gives what the local graph gives', () =>
  connected(async (remote) => {
    expect([server.host, remote.nodeCount, remote.edgeCount]).toEqual(['127.0.0.1', 5, 6]);
    const nodes = Int32Array.of(2, 0);
    const calls = [
      ...['info', 'nodes', 'edgeIds', 'inDegrees'].map((name) => [name]),
      ...['successors', 'predecessors', 'outEdges', 'inEdges', 'outDegrees', 'endsOf'].map((name) => [name, nodes]),
      ['successors', undefined, { nodeType: 'item' }],
      ...['findEdges', 'hasEdges'].map((name) => [name, { sources: [0, 4], targets: [2, 0] }]),
    ];
    for (const [name, ...args] of calls) expect(await remote[name](...args)).toEqual(graph[name](...args));
    for (const format of ['padded', 'coo', 'csr'])
      expect(await remote.neighbours(nodes, { format })).toEqual(neighbours(graph, nodes, { format }));
    expect((await remote.nodeFeature('x', [4, -1])).data).toEqual(Float32Array.of(9, 10, 0, 0));
    expect((await remote.nodeFeature('seen', [1, 2])).toArray()).toEqual([[false], [true]]);
    expect((await remote.edgeFeature('e', [5])).toArray()).toEqual([[6]]);
  }));

test('seeded clients that ask at the same time each draw what a local sampler draws', async () => {
  const calls = [
    ['nodes', 7],
    ['edges', 3],
    ['walks', [0, 1, 3], 6],
    ['successors', [0, 2], 1],
    ['predecessors', [0, 2], 1],
    ['hops', [0, 4], [2, 2], { weights: true }],
    ['negatives', [0], 2],
    ['metaPathWalks', [0, 3], ['item', 'user'], { p: 0.5 }],
  ];
  const drawAll = (sampler) => Promise.all(calls.map(([name, ...args]) => sampler[name](...args)));
  const check = (seed) =>
    connected(
      async ({ sampler }) => expect(await drawAll(sampler)).toEqual(await drawAll(new Sampler(graph, { seed }))),
      { seed },
    );
  await Promise.all([1, 2, 1].map(check));
});

test('a bad or large request fails alone, in one line', () =>
  connected(async (remote) => {
    await expect(remote.successors([9])).rejects.toThrow('nodes: entry 0 is 9, not a whole number from 0 to 4');
    await expect(remote.nodeFeature('sen', [0])).rejects.toThrow('did you mean "seen"');
    await expect(remote.inDegrees(new Int32Array(2000))).rejects.toThrow('up to 4096 bytes');
    await expect(remote.sampler.hops([0], [1e4, 1e4])).rejects.toThrow('too large');
    await expect(remote.sampler.walks([], 1e9)).rejects.toThrow('too large');
    await expect(remote.inDegrees({ length: 1e9 })).rejects.toThrow('no list');
    expect(await remote.outDegrees([0])).toEqual(Int32Array.of(2));
  }));

test('the server holds the limit itself, and outlives bytes that mean nothing', async () => {
  const client = new grpc.Client(`127.0.0.1:${server.port}`, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  const stream = client.makeBidiStreamRequest(SESSION.path, SESSION.requestSerialize, SESSION.responseDeserialize);
  const noise = fc.sample(fc.uint8Array({ maxLength: 12 }), { seed: 1, numRuns: 50 }).map(Buffer.from);
  for (const bytes of [...noise, packed(['open']), packed(['constructor'])]) {
    stream.write(bytes);
    const answer = unpacked((await once(stream, 'data'))[0]);
    expect('subject' in answer).toBe(!bytes.equals(packed(['open'])));
  }
  stream.write(Buffer.alloc(5000));
  expect((await once(stream, 'error'))[0].code).toBe(grpc.status.RESOURCE_EXHAUSTED);
  client.close();
});

test('a server closes when its clients have come and gone, and a port can be used once', async () => {
  const own = await serveGraph(graph, { port: 0, clients: 2 });
  await (await connectGraph({ port: own.port })).close();
  const second = await connectGraph({ port: own.port });
  const last = second.nodes('user');
  await Promise.all([second.close(), own.closed]);
  expect(await last).toEqual(Int32Array.of(0, 3));
  await expect(second.info()).rejects.toThrow('has been closed');
  await expect(connectGraph({ port: own.port, waitSeconds: 0.1 })).rejects.toThrow('no graph server answered');
  await expect(serveGraph(graph, { port: server.port })).rejects.toThrow(`127.0.0.1:${server.port}: is in use`);
});

test('a server that is killed fails the open call, and every later one', async () => {
  const script = `const { Graph, serveGraph } = require('mg-align/graph');
    serveGraph(new Graph({ nodeCount: 1 }), { port: 0 }).then(({ port }) => console.log(String(port)));`;
  const child = spawn(process.execPath, ['-e', script], { cwd: __dirname });
  const remote = await connectGraph({ port: Number((await once(child.stdout, 'data'))[0]) });
  child.kill('SIGSTOP');
  const open = remote.info();
  child.kill('SIGKILL');
  await expect(open).rejects.toThrow('the graph server has stopped');
  await expect(remote.nodes()).rejects.toThrow('the graph server has stopped');
});

const NODES = 40;
const node = fc.nat(NODES - 1);
const graphs = fc
  .array(fc.tuple(node, node), { minLength: 3, maxLength: 200, size: 'max' })
  .map((edges) => new Graph({ edges, nodeCount: NODES }));

test('walks taken together are those taken one by one, dead ends too', () => {
  const property = (random, starts, depth) => {
    const [numbers, lists, sampler] = [seedrandom.alea('5'), random.successors(), new Sampler(random, { seed: 5 })];
    const step = (from) => (lists[from]?.length ? lists[from][Math.floor(numbers.double() * lists[from].length)] : -1);
    const walk = (from, left) => (left === 0 ? [from] : [from, ...walk(step(from), left - 1)]);
    for (const length of [depth, 2])
      expect(sampler.walks(starts, length).toArray()).toEqual(starts.map((start) => walk(start, length)));
    expect(sampler.nodes(1)[0]).toBe(Math.floor(numbers.double() * NODES));
  };
  fc.assert(fc.property(graphs, fc.array(node, { maxLength: 300, size: 'max' }), fc.nat(6), property), {
    seed: 1,
    numRuns: 60,
  });
});

test('a subgraph has the edges among its nodes, in their order', () => {
  const property = (random, nodes) => {
    const renumbered = random.a.toArray().map((ends) => ends.map((end) => nodes.indexOf(end)));
    expect(subgraph(random, nodes).a.toArray()).toEqual(renumbered.filter((ends) => !ends.includes(-1)));
  };
  fc.assert(fc.property(graphs, fc.uniqueArray(node, { size: 'max', maxLength: NODES }), property), { seed: 1 });
});
