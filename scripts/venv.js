// Sets up .venv with the real frameworks and the Python linters. It does nothing when that is up to date.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const venv = path.join(__dirname, '..', '.venv');
const requirements = path.join(__dirname, '..', 'test', 'frameworks', 'requirements.txt');
const PYTHON = path.join(venv, process.platform === 'win32' ? 'Scripts/python.exe' : 'bin/python');

function setUp() {
  const stamp = path.join(venv, 'requirements.txt');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp).equals(fs.readFileSync(requirements))) return;
  execFileSync(process.env.PYTHON ?? 'python3', ['-m', 'venv', '--clear', venv], { stdio: 'inherit' });
  execFileSync(PYTHON, ['-m', 'pip', 'install', '--quiet', '-r', requirements], { stdio: 'inherit' });
  fs.copyFileSync(requirements, stamp);
}

if (require.main === module) setUp();
module.exports = { PYTHON };
