// Input past each stated limit is refused in one line, with a heap of 128 MB and under 300 MB in all.
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const crc32c = require('crc-32/crc32c');
const { writeZip } = require('../dist/src/formats/zip-writer');
const { writeFiles } = require('../dist/src/output');
const { commandFile, fixture, ROOT, run, scratch } = require('./helpers');

const at = scratch();
const MiB = 1 << 20;
const u64 = (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));
let count = 0;

/** A file in a folder of its own. Beyond `content` it is a hole, which takes no room. */
function file(name, content, size, folder = at(String(count++))) {
  const place = path.join(folder, name);
  fs.mkdirSync(path.dirname(place), { recursive: true });
  fs.writeFileSync(place, content);
  if (size) fs.truncateSync(place, size);
  return place;
}

function npy(shape, padding = '') {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${shape},), }${padding}\n`;
  return bytes('\x93NUMPY\x02\x00', u64(header.length).subarray(0, 4), header);
}

async function pth(pickle, ...others) {
  const place = file('a.pth', '');
  const members = [{ name: 'a/data.pkl', parts: [bytes(pickle)] }, ...others];
  await writeFiles([{ file: place, write: (output) => writeZip(output, members) }], { overwrite: true });
  return place;
}

function runWith(name, change) {
  const folder = at(String(count++));
  fs.cpSync(fixture('runs', 'pytorch'), folder, { recursive: true });
  change(path.join(folder, name));
  return ['mg-compare', folder, folder];
}

function tfRecordHead(length) {
  const crc = crc32c.buf(u64(length));
  return bytes(u64(length), u64((((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0).subarray(0, 4), '\n\x01\n\x01\n');
}

const list = (place) => ['mg-convert', '--list', place];
const twice = (place) => ['mg-compare', place, place];
const data = (place) => ['mg-data', 'list', place];
const mapped = (map) => ['mg-convert', fixture('checkpoints', 'net.pth'), at('x.ckpt'), '--dry-run', '--map', map];
const program = (text) => ['mg-run', file('a.mg', text), '--graph', path.join(ROOT, 'examples', 'mg', 'graph.json')];
const graph = (place) => ['mg-run', 'i', '--graph', place];
const lines = (length, line) => Array.from({ length }, (_, n) => line(n)).join('\n');
const STORAGE = '(Vstorage\nctorch\nFloatStorage\nV0\nVcpu\nK\x01tQ';

const CASES = {
  'an npy header': [/65536|64 KiB/, () => list(file('a.npy', npy('1', ' '.repeat(70000))))],
  axes: [/64/, () => list(file('a.npy', npy(Array(65).fill(1)), 1000))],
  'members of a zip': [
    /1000000/,
    () =>
      list(
        file(
          'a.npz',
          bytes(
            'PK\x03\x04',
            Buffer.alloc(26),
            'PK\x06\x06',
            u64(44),
            Buffer.alloc(12),
            u64(2e6),
            u64(2e6),
            u64(0),
            u64(0),
            'PK\x06\x07\0\0\0\0',
            u64(30),
            '\x01\0\0\0PK\x05\x06\0\0\0\0',
            Buffer.alloc(12, 255),
            '\0\0',
          ),
        ),
      ),
  ],
  'a map': [/16777216/, () => mapped(file('map.yaml', 'a: b\n', 17 * MiB))],
  wildcards: [/4/, () => mapped(file('map.yaml', '"*.*.*.*.*": x\n'))],
  'aliases in YAML': [
    /alias/i,
    () => mapped(file('map.yaml', `a0: &a0 [x, x]\n${lines(40, (n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`)}`)),
  ],
  'opcodes of a pickle': [/4000000/, async () => list(await pth(`${'N0'.repeat(2_100_000)}.`))],
  'nesting of a pickle': [/64 deep/, async () => list(await pth(`]${'\x85'.repeat(100_000)}.`))],
  'a tensor that repeats its elements': [
    /1073741824|1 GiB/,
    async () =>
      list(
        await pth(`}Vw\nctorch._utils\n_rebuild_tensor_v2\n(${STORAGE}K\0J\0\0\0\x40\x85K\0\x85\x89}tRs.`, {
          name: 'a/data/0',
          parts: [Buffer.alloc(4)],
        }),
      ),
  ],
  'a safetensors header': [/100000000/, () => list(file('a.safetensors', bytes(u64(101e6), '{'), 102e6))],
  'a name in a .ckpt': [
    /1048576/,
    () => list(file('a.ckpt', bytes('\n\x80\x80\x80\x02\n\x80\x80\x80\x01'), 4 * MiB + 5)),
  ],
  'tensor-parallel shards': [
    /1024/,
    () => ['mg-convert', fixture('checkpoints', 'net.pth'), at('{rank}.ckpt'), '--tp', '2000'],
  ],
  'an index': [/134217728/, () => list(file('model.json', '{"weight_map": {', 129 * MiB))],
  'a manifest': [/134217728/, () => runWith('manifest.json', (place) => fs.truncateSync(place, 129 * MiB))],
  "a run's CSV": [
    /524288000/,
    () => runWith('rank_0/step_1/statistic.csv', (place) => fs.truncateSync(place, 501 * MiB)),
  ],
  'nesting of layers': [
    /200 deep/,
    () =>
      runWith('rank_0/step_1/statistic.csv', (place) => {
        const [header, ...rows] = fs.readFileSync(place, 'utf8').split('\r\n');
        const row = rows.find((one) => one.startsWith('input,'));
        fs.writeFileSync(place, `${header}\n${lines(300, (n) => row.replace(/,1,1,,/, `,1,${n + 1},${n || ''},`))}\n`);
      }),
  ],
  "msprobe's dump.json": [/524288000|134217728/, () => twice(path.dirname(file('dump.json', '{"data": {', 501 * MiB)))],
  'a log in JSON': [/134217728/, () => twice(file('state.json', `{\n"log_history": [${' '.repeat(70000)}`, 129 * MiB))],
  'nesting of a config': [
    /32/,
    () =>
      twice(
        file(
          'a.yaml',
          `model:\n  model_config:\n    hidden_size: 8\n    num_layers: 2\n    a: ${'{a: '.repeat(40)}1${'}'.repeat(40)}\n`,
        ),
      ),
  ],
  "a shell script's variables": [
    /1048576|expand/,
    () =>
      twice(
        file(
          'a.sh',
          `A=xx\n${lines(40, () => 'A="$A$A"')}\npython pretrain_gpt.py --num-layers 2 --hidden-size 8 $A\n`,
        ),
      ),
  ],
  'an mG program': [/1048576/, () => program(`i${' '.repeat(2 * MiB)}`)],
  'nesting in mG': [/400/, () => program(`${'('.repeat(5000)}i${')'.repeat(5000)}`)],
  'terms in mG': [
    /100000/,
    () => program(`def f0(X) { X ; X } in ${lines(20, (n) => `def f${n + 1}(X) { f${n}(X) ; f${n}(X) } in`)} f20(i)`),
  ],
  'labels in a tuple': [/1024/, () => program(Array(11).fill('(i || i)').join(' ; '))],
  'rounds of rep': [/1000000/, () => program('rep (rep i for 2000) for 2000')],
  'a graph in JSON': [/268435456/, () => graph(file('a.json', '{"x": [', 257 * MiB))],
  nodes: [
    /1073741824/,
    () =>
      graph(
        path.dirname(
          file(
            'num_nodes.npy',
            bytes(npy('1'), Buffer.from(Float32Array.of(2 ** 31).buffer)),
            0,
            path.dirname(file('edges.npy', npy('0, 2'))),
          ),
        ),
      ),
  ],
  "a graph's array": [/268435456/, () => graph(path.dirname(file('edges.npy', npy(`${2 ** 28}, 2`), 2 ** 31 + 100)))],
  'a row of a table': [/16777216/, () => data(file('a.csv', `a,b\n1,${'x'.repeat(17 * MiB)}`))],
  'a TFRecord': [/268435456/, () => data(file('a.tfrecord', tfRecordHead(257 * MiB), 258 * MiB))],
  "CIFAR's pickle": [/1073741824/, () => data(file('train', bytes('\x80\x02'), 1025 * MiB))],
  "a batch's array": [
    /1073741824/,
    () => data(path.join(file('step_0/rank_0/x.npy', npy(`1, ${2 ** 28 + 1}`), 1025 * MiB), '../../..')),
  ],
  'an image': [/268435456/, () => data(path.join(file('cat/a.png', '', 257 * MiB), '../..'))],
  pixels: [
    /100000000/,
    () => [
      'mg-data',
      'convert',
      path.join(file('cat/a.png', bytes('\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\x01\0\0\0\x01\0\0'), 100), '../..'),
      at('x'),
      '--batch-size',
      '1',
    ],
  ],
  'a MindRecord header': [
    /134217728/,
    () => data(file('a.mindrecord', bytes(u64(129 * MiB), '{"header_size":'), 130 * MiB)),
  ],
  'a Megatron sequence': [
    /1073741824/,
    () =>
      data(
        file(
          'a.bin',
          '',
          2 ** 31,
          path.dirname(file('a.idx', bytes('MMIDIDX\0\0', u64(1), '\x04', u64(1), u64(1), '\0\0\0\x20', u64(0)))),
        ),
      ),
  ],
};

test.each(Object.entries(CASES))('%s', async (_, [limit, make]) => {
  const [name, ...args] = await make();
  const capped = ['--max-old-space-size=128', '--import', String(pathToFileURL(path.join(ROOT, 'bench', 'peak.js')))];
  const { status, stderr } = run(process.execPath, [...capped, commandFile(name), ...args]);
  const [message, peak] = [stderr.split('\n')[0], Number(/peak (\d+)/.exec(stderr)?.[1])];
  expect([status, message.replaceAll(at(), ''), peak * 1024 < 300e6 || peak]).toEqual([
    2,
    expect.stringMatching(limit),
    true,
  ]);
  expect(message).toMatch(new RegExp(`^${name}: (?!internal)`));
});
