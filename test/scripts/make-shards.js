// Writes sharded checkpoints with the real libraries. Beside each folder NAME, NAME.safetensors has what it must be read
// as. Run by itself, it makes test/fixtures/shards again; run `node scripts/venv.js newer-tools old-megatron` first.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { pythonOf } = require('../../scripts/venv');

const TIMEOUT_MS = 500_000;

/** A venv, a script of shards/, and its cases. */
const FIXTURES = [
  ['stacks', 'torch', ['fsdp', 'mesh']],
  ['stacks', 'deepspeed', ['zero2-bf16', 'zero3']],
  ['stacks', 'megatron', ['tp2-pp2', 'pp2-vp2', 'moe-pp2-ep2']],
  ['old-megatron', 'megatron', ['flat']],
  ['newer-tools', 'mindformers', ['optimizer', 'stages', 'described']],
];

function writeShards(folder, peer, library, cases) {
  fs.mkdirSync(folder, { recursive: true });
  const script = path.join(__dirname, 'shards', `${library}_shards.py`);
  execFileSync(pythonOf(peer), ['-B', script, ...cases], { cwd: folder, stdio: 'pipe', timeout: TIMEOUT_MS });
}

if (require.main === module) {
  const folder = path.join(__dirname, '..', 'fixtures', 'shards');
  fs.rmSync(folder, { recursive: true, force: true });
  for (const job of FIXTURES) writeShards(folder, ...job);
}
module.exports = { FIXTURES, writeShards };
