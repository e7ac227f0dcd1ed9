// Finishes the declarations in dist/, so that they compile under `tsc --strict` with no further setting.
// Those of @tensorflow/tfjs-layers need skipLibCheck, so ours are pointed at a copy that is marked as not to be checked.
const fs = require('node:fs');
const path = require('node:path');
const glob = require('fast-glob');

const PACKAGE = '@tensorflow/tfjs-layers';
const COPY = 'dist/vendor/tfjs-layers';
const NODE_TYPES = '/// <reference types="node" />\n';
const UNCHECKED = '// @ts-nocheck\n';

/**
 * TypeScript tells two copies of a class with private members apart. So that a program can mix its own import of the
 * package with ours, these declare its modules to be the copy. The first form is found by today's module resolution
 * (through "imports" in package.json), and the second by "node10".
 */
const aliasOf = (name, module) =>
  `declare module '${name}' {\n  export * from '#tfjs-layers/${module}';\n  export * from 'mg-align/${COPY}/${module}';\n}\n`;

function copyDeclarations(root) {
  const from = path.dirname(require.resolve(PACKAGE));
  const files = glob.sync('**/*.d.ts', { cwd: from, ignore: ['**/*_test.d.ts'] });
  for (const file of files) {
    // Each file keeps its own notice of copyright and licence.
    const text = fs.readFileSync(path.join(from, file), 'utf8').replace(/^\/\/\/ <amd-module .*\n/m, '');
    const aliases = file === 'index.d.ts' ? '/// <reference path="./aliases.d.ts" />\n' : '';
    fs.mkdirSync(path.dirname(path.join(root, COPY, file)), { recursive: true });
    fs.writeFileSync(path.join(root, COPY, file), UNCHECKED + aliases + text);
  }
  const modules = files.map((file) => file.replace(/\.d\.ts$/, ''));
  const aliases = [aliasOf(PACKAGE, 'index'), ...modules.map((module) => aliasOf(`${PACKAGE}/dist/${module}`, module))];
  fs.writeFileSync(path.join(root, COPY, 'aliases.d.ts'), UNCHECKED + aliases.join(''));
}

function rewriteOurs(root) {
  const imported = new RegExp(`(?<=from |import |import\\()(['"])${PACKAGE}(?:/dist/([\\w/]+))?\\1`, 'g');
  for (const file of glob.sync('dist/**/*.d.ts', { cwd: root, ignore: ['dist/vendor'] })) {
    const [text, copy] = [
      fs.readFileSync(path.join(root, file), 'utf8'),
      path.posix.relative(path.posix.dirname(file), COPY),
    ];
    let changed = text.replace(imported, (_, quote, module = 'index') => `${quote}${copy}/${module}${quote}`);
    // A program may limit which types it sees unasked.
    if (/NodeJS\.|\bBuffer\b|['"]node:/.test(text) && !text.includes(NODE_TYPES)) changed = NODE_TYPES + changed;
    if (changed !== text) fs.writeFileSync(path.join(root, file), changed);
  }
}

module.exports = function finishDeclarations(root) {
  copyDeclarations(root);
  rewriteOurs(root);
};
