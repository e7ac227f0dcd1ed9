// How long a large HTML report takes to open, beside a small one. Usage: node bench/report.js
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { htmlReport } = require('mg-align');
const { launch } = require('../test/browser/chromium');
const { largeComparison } = require('../test/large-comparison');
const { median, milliseconds, scratchFolder } = require('./timing');

async function main() {
  const [large, browser, file] = [await largeComparison(), await launch(), path.join(scratchFolder(), 'report.html')];
  const cases = { 'one row': { ...large, checks: [large.first], curves: {} }, '50,000 rows, 100,000 steps': large };
  for (const [name, comparison] of Object.entries(cases)) {
    fs.writeFileSync(file, htmlReport(comparison));
    const times = [];
    while (times.length < 5) {
      const page = await browser.newPage();
      await page.goto(pathToFileURL(file).href);
      await page.waitForSelector('body[data-ready] .u-over');
      times.push(
        await page.evaluate('new Promise((done) => requestAnimationFrame(() => done(performance.now() / 1000)))'),
      );
      await page.close();
    }
    console.log(`${name}: ${milliseconds(median(times))}, ${(fs.statSync(file).size / 1e6).toFixed(1)} MB`);
  }
  await browser.close();
}

main();
