// Sets up .venv-old-torch with the oldest Python and PyTorch that the probe supports. It needs micromamba, because
// PyPI's builds of that PyTorch for Linux bring CUDA with them. It does nothing if the folder is up to date.
// Usage: node scripts/old-torch.js
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const PACKAGES = ['python=3.9', 'pytorch=2.1.*=cpu_generic*', 'numpy<2'];
const FOLDER = path.join(__dirname, '..', '.venv-old-torch');

if (require.main === module) {
  const stamp = path.join(FOLDER, 'packages.txt');
  if (!fs.existsSync(stamp) || fs.readFileSync(stamp, 'utf8') !== PACKAGES.join('\n')) {
    const options = ['--yes', '--quiet', '--prefix', FOLDER, '--override-channels', '--channel', 'conda-forge'];
    execFileSync('micromamba', ['create', ...options, ...PACKAGES], { stdio: 'inherit' });
    fs.writeFileSync(stamp, PACKAGES.join('\n'));
  }
}
module.exports = { OLD_PYTHON: path.join(FOLDER, 'bin', 'python') };
