// Starts the machine's own Chromium.
const { execFileSync } = require('node:child_process');
const { chromium } = require('playwright-core');

const launch = () =>
  chromium.launch({
    executablePath: process.env.CHROMIUM || execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim(),
  });

module.exports = { launch };
