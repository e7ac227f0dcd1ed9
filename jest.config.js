// Tests run against dist/, as users do, so each npm script builds first.
const project = (displayName, folder) => ({
  displayName,
  testMatch: [`<rootDir>/${folder}/*.test.js`],
  roots: ['<rootDir>/test'],
  transform: {},
});

module.exports = {
  testTimeout: 600_000,
  maxWorkers: 2,
  projects: [
    project('node', 'test'),
    project('frameworks', 'test/frameworks'),
    project('long', 'test/long'),
    project('stacks', 'test/stacks'),
    project('old-torch', 'test/old-torch'),
    project('old-mindspore', 'test/old-mindspore'),
    project('config-tools', 'test/config-tools'),
    project('checkpoint-tools', 'test/checkpoint-tools'),
    project('tfjs-gpu', 'test/tfjs-gpu'),
    project('browser', 'test/browser'),
    project('install', 'test/install'),
  ],
};
