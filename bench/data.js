// Converts, compares and reads a data set of 2 GB and one a tenth of that, beside MindSpore. Usage: node bench/data.js
const fs = require('node:fs');
const path = require('node:path');
const { PYTHON } = require('../scripts/venv');
const { askPeer, ours, scratchFolder, timed } = require('./timing');

const folder = scratchFolder();
for (const megabytes of [200, 2000]) {
  const [tokens, records] = ['tokens', 'records'].map((name) => path.join(folder, name));
  askPeer(PYTHON, 'data_peer.py', ['make', tokens, String(megabytes)]);
  const jobs = {
    'mg-data convert': ours('mg-data', 'convert', tokens, records),
    'mg-compare with the source': ours('mg-compare', tokens, records),
    'mg-data list --vocab-size': ours('mg-data', 'list', records, '--vocab-size', '150000'),
  };
  for (const [name, job] of Object.entries(jobs)) {
    const { seconds, megabytes: peak } = timed(job);
    console.log(`${megabytes} MB, ${name}: ${seconds.toFixed(1)} s, ${peak} MB`);
  }
  for (const [name, seconds] of Object.entries(askPeer(PYTHON, 'data_peer.py', ['time', tokens])))
    console.log(`${megabytes} MB, ${name}: ${seconds.toFixed(1)} s`);
  for (const name of fs.readdirSync(folder)) fs.rmSync(path.join(folder, name));
}
