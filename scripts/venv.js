// Sets up the venvs of the live tests: .venv with PyTorch, MindSpore and the Python linters, and one more for each peer
// that clashes with them. It does nothing for one that is up to date. Usage: node scripts/venv.js [--all | PEER…]
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { promisify } = require('node:util');

const PEERS = ['tensorflow'];

const folderOf = (peer) => path.join(__dirname, '..', peer ? `.venv-${peer}` : '.venv');
const pythonOf = (peer) =>
  path.join(folderOf(peer), process.platform === 'win32' ? 'Scripts/python.exe' : 'bin/python');

async function setUp(peer) {
  const requirements = path.join(
    __dirname,
    '..',
    'test',
    'frameworks',
    peer ? `requirements-${peer}.txt` : 'requirements.txt',
  );
  const stamp = path.join(folderOf(peer), 'requirements.txt');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp).equals(fs.readFileSync(requirements))) return;
  console.error(`setting up ${path.basename(folderOf(peer))}`);
  const run = (program, args) => promisify(execFile)(program, args, { maxBuffer: 1 << 26 });
  await run(process.env.PYTHON ?? 'python3', ['-m', 'venv', '--clear', folderOf(peer)]);
  await run(pythonOf(peer), ['-m', 'pip', 'install', '--quiet', '-r', requirements]);
  fs.copyFileSync(requirements, stamp);
}

if (require.main === module) {
  const peers = process.argv.includes('--all') ? PEERS : process.argv.slice(2);
  Promise.all([undefined, ...peers].map(setUp)).catch(({ message }) => {
    console.error(message);
    process.exitCode = 1;
  });
}
module.exports = { PYTHON: pythonOf(), pythonOf };
