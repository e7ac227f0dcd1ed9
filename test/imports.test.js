// No source files import each other in a circle. Imports of types count too, which ESLint's rules would let pass.
const fs = require('node:fs');
const path = require('node:path');
const glob = require('fast-glob');
const ts = require('typescript');
const { ROOT } = require('./helpers');

/** Each circle as the files along it. `importsOf` gives the files that one imports. */
function circlesIn(files, importsOf) {
  const [circles, done] = [[], new Set()];
  const visit = (file, trail) => {
    if (trail.includes(file)) circles.push([...trail.slice(trail.indexOf(file)), file].join(' > '));
    else if (!done.has(file)) {
      for (const other of importsOf(file)) visit(other, [...trail, file]);
      done.add(file);
    }
  };
  for (const file of files) visit(file, []);
  return circles;
}

test('a circle is found', () => {
  const imports = { a: ['b', 'd'], b: ['c'], c: ['a'], d: [] };
  expect(circlesIn(Object.keys(imports), (file) => imports[file])).toEqual(['a > b > c > a']);
});

test('the source has none', () => {
  const files = glob.sync('{cli,compare,converters,dump,reports,src}/**/*.ts', { cwd: ROOT });
  const importsOf = (file) =>
    ts
      .preProcessFile(fs.readFileSync(path.join(ROOT, file), 'utf8'))
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => path.posix.join(path.posix.dirname(file), fileName))
      .flatMap((stem) => [`${stem}.ts`, `${stem}/index.ts`].filter((one) => files.includes(one)));
  expect(importsOf('cli/mg-dump.ts')).toContain('dump/launcher.ts');
  expect(circlesIn(files, importsOf)).toEqual([]);
});
