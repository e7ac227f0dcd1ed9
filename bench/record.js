// What recording costs a training step, beside msprobe's statistics at L0. Usage: node bench/record.js
const { pythonPath } = require('mg-align/dump');
const { PYTHON } = require('../scripts/venv');
const { askPeer, milliseconds, scratchFolder } = require('./timing');

for (const model of ['resnet', 'transformer']) {
  const env = { ...process.env, PYTHONPATH: pythonPath() };
  const { plain, ...others } = askPeer(PYTHON, 'record_peer.py', [model, scratchFolder()], { env });
  const ratios = Object.entries(others).map(([kind, seconds]) => `${kind} ${(seconds / plain).toFixed(2)}×`);
  const share = (others.recorded - plain) / (others.msprobe - plain);
  console.log(
    `${model}: plain ${milliseconds(plain)}, ${ratios.join(', ')}; ${share.toFixed(2)} of msprobe's added time`,
  );
}
