// Classifies synthetic pairs of logs of each pattern. Usage: node bench/curves.js [FIRST_SEED] [COUNT]
const fs = require('node:fs');
const path = require('node:path');
const { compare } = require('mg-align');
const { scoreCurves } = require('../test/curves');
const { scratchFolder } = require('./timing');

const [first = 10_000, count = 200] = process.argv.slice(2).map(Number);
const folder = scratchFolder();
const write = (name, lines) => (fs.writeFileSync(path.join(folder, name), lines.join('\n')), path.join(folder, name));
const seeds = (length) => Array.from({ length }, (_, index) => first + index);

scoreCurves(compare, write, seeds(count), seeds(5 * count)).then((scores) => {
  for (const [pattern, { pairs, right, close, wrong }] of Object.entries(scores))
    console.log(
      [`${pattern}: ${right} of ${pairs} classified rightly, ${close} with the onset too`, ...wrong.slice(0, 6)].join(
        '\n  ',
      ),
    );
});
