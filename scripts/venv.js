// Sets up the venvs of the live tests: .venv with PyTorch, MindSpore and the Python linters, and one more for each peer
// that clashes with them or would change what they import. It does nothing for one that is up to date.
// Usage: node scripts/venv.js [--all] [PEER…]
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { promisify } = require('node:util');

/** What --all sets up. The other peers are left to the suites that need them. */
const PEERS = ['tensorflow'];
/** These see the packages of .venv and of the peers named, and add what their own file lists, without its dependencies. */
const BORROWERS = {
  outside: [],
  stacks: [],
  'old-mindspore': ['stacks'],
  'old-megatron': ['stacks'],
  'newer-tools': ['stacks'],
};

const folderOf = (peer) => path.join(__dirname, '..', peer ? `.venv-${peer}` : '.venv');
const pythonOf = (peer) =>
  path.join(folderOf(peer), process.platform === 'win32' ? 'Scripts/python.exe' : 'bin/python');

const run = (program, args) => promisify(execFile)(program, args, { maxBuffer: 1 << 26 });

/** Puts the packages that it borrows on the peer's path. They need not be installed yet. */
async function borrow(peer) {
  const { stdout } = await run(pythonOf(peer), ['-c', 'import sysconfig; print(sysconfig.get_path("purelib"))']);
  const own = stdout.trim();
  const inside = path.relative(fs.realpathSync(folderOf(peer)), fs.realpathSync(own));
  const lent = [...BORROWERS[peer], undefined].map((lender) => `${path.join(folderOf(lender), inside)}\n`);
  fs.writeFileSync(path.join(own, 'borrowed.pth'), lent.join(''));
}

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
  await run(process.env.PYTHON ?? 'python3', ['-m', 'venv', '--clear', folderOf(peer)]);
  const borrows = peer in BORROWERS;
  await run(pythonOf(peer), ['-m', 'pip', 'install', '--quiet', ...(borrows ? ['--no-deps'] : []), '-r', requirements]);
  if (borrows) await borrow(peer);
  fs.copyFileSync(requirements, stamp);
}

if (require.main === module) {
  const peers = process.argv.slice(2).flatMap((name) => (name === '--all' ? PEERS : name));
  const lenders = peers.flatMap((peer) => BORROWERS[peer] ?? []);
  Promise.all([...new Set([undefined, ...lenders, ...peers])].map(setUp)).catch(({ message }) => {
    console.error(message);
    process.exitCode = 1;
  });
}
module.exports = { PYTHON: pythonOf(), pythonOf };
