// The HTML pages, used in a real browser. Every test also fails on a console error or a request.
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { htmlReport } = require('mg-align');
const { fixture, mgCompare, mgRun, noise, recordRun, ROOT, saveNpy, scratch } = require('../helpers');
const { largeComparison, SPIKE } = require('../large-comparison');
const { launch } = require('./chromium');

const at = scratch();
const runOf = (name) => fixture('runs', name);
const HOSTILE = '</script><img src=x onerror="window.hit=1">';
let browser;
let trouble;
let reports = 0;

beforeAll(async () => (browser = await launch()));
afterAll(() => browser.close());
beforeEach(() => (trouble = []));
afterEach(() => expect(trouble).toEqual([]));

async function open(file, { width = 1280, ready = 'body[data-ready] canvas', ...options } = {}) {
  const page = await browser.newPage({ viewport: { width, height: 720 }, ...options });
  const address = pathToFileURL(file).href;
  page.on('pageerror', (error) => trouble.push(error.message));
  page.on('console', (message) => message.type() === 'error' && trouble.push(message.text()));
  page.on('request', (request) => request.url() !== address && trouble.push(request.url()));
  await page.goto(address);
  await page.waitForSelector(ready);
  return page;
}

function report(a, b, options, ...flags) {
  const file = at(`report-${++reports}.html`);
  expect(mgCompare([a, b, '--html', file, ...flags]).stderr).toBe('');
  return open(file, options);
}

test.each([1280, 400])('at %i pixels the verdict, place, cause, fix and stages need no scrolling', async (width) => {
  const page = await report(runOf('pytorch'), runOf('gelu'), { width });
  expect(await page.innerText('header')).toMatch(/DIVERGED.*forward: act.*tanh form.*approximate=False.*forward ✕/s);
  const { y, height } = await page.locator('header').boundingBox();
  expect(y + height).toBeLessThan(720);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(width);
});

test('the tree opens at the culprit, and can be searched by either name, clicked and folded', async () => {
  const page = await report(runOf('pytorch'), runOf('gelu'));
  expect(await page.innerText('.tree [aria-current]')).toMatch(/act\s+gelu.*diverged/s);
  expect(await page.innerText('#details')).toMatch(/tiny_port\.py:\d+.*approximate/s);
  await page.fill('#search', 'STEM_NORM');
  await page.click('.tree .name');
  expect(await page.innerText('#details h3')).toBe('bn ↔ stem_norm');
  await page.fill('#search', 'no such layer');
  expect(await page.innerText('.tree')).toMatch(/Nothing has/);
  await page.fill('#search', '');
  const rows = await page.locator('.tree .row').count();
  await page.click('.tree .twist[aria-expanded=true]');
  expect(await page.locator('.tree .row').count()).toBeLessThan(rows);
  expect(await page.innerText('#rest')).toMatch(/Local norms in step 1.*only in B.*CrossEntropyLoss/s);
});

test('a chart follows the mouse and the keyboard', async () => {
  const page = await report(runOf('pytorch'), runOf('mindspore'));
  const plot = page.locator('#layers .plot').first();
  await plot.press('Home');
  await plot.press('Enter');
  expect(await page.innerText('#details h3')).toBe('fc1 ↔ stem');
  const { width } = await plot.locator('.u-over').boundingBox();
  await plot.locator('.u-over').hover({ position: { x: width - 2, y: 20 } });
  await page.waitForSelector('#layers .readout:has-text("loss")');
  await page.selectOption('#step', '2');
  await plot.locator('.u-over').waitFor();
  await plot.press('Home');
  await plot.press('Enter');
  expect(await page.innerText('#details')).toMatch(/step 2/);
});

test('it follows the dark setting, and the button turns that', async () => {
  const page = await report(runOf('pytorch'), runOf('mindspore'), { colorScheme: 'dark' });
  const brightness = () => page.evaluate(() => parseInt(getComputedStyle(document.body).backgroundColor.slice(4)));
  expect(await page.innerText('h1')).toMatch(/^✓ ALIGNED/);
  expect(await brightness()).toBeLessThan(50);
  await page.click('#theme');
  expect(await brightness()).toBeGreaterThan(200);
});

test('with ranks it opens at the one that diverges', async () => {
  for (const [name, second] of Object.entries({ 'ranks-a': 'pytorch', 'ranks-b': 'gelu' })) {
    fs.cpSync(runOf(second === 'gelu' ? 'mindspore' : second), at(name), { recursive: true });
    fs.cpSync(path.join(runOf(second), 'rank_0'), at(name, 'rank_1'), { recursive: true });
    fs.copyFileSync(path.join(runOf(second), 'manifest.json'), at(name, 'rank_1', 'manifest.json'));
  }
  const page = await report(at('ranks-a'), at('ranks-b'));
  expect(await page.inputValue('#rank')).toBe('1');
  await page.selectOption('#rank', '0');
  expect(await page.innerText('#layers .readout')).toMatch(/0 beyond their limits/);
});

test('whole tensors get a histogram and a map', async () => {
  const values = noise(4096, 1);
  await saveNpy(at('ta', 'x.npy'), values, [64, 64]);
  await saveNpy(
    at('tb', 'x.npy'),
    values.map((value, index) => (index < 64 ? value + 0.03 : value)),
    [64, 64],
  );
  const page = await report(at('ta'), at('tb'));
  expect(await page.getAttribute('.bars', 'aria-label')).toMatch(/^0: 4032,.*e-2: 64/);
  const inkAt = (share) =>
    page.$eval(
      '#details canvas',
      (canvas, share) => canvas.getContext('2d').getImageData(3, share * canvas.height + 1, 1, 1).data[3],
      share,
    );
  await page.waitForFunction(() => document.querySelector('#details canvas').style.width);
  expect(await inkAt(0)).toBeGreaterThan(5 * (await inkAt(0.5)));
});

test('logs show their curves, and configs their differences', async () => {
  const log = (name, gap) => {
    const rows = Array.from(
      { length: 200 },
      (_, step) => `${step + 1},${(3 - step / 100 + (step >= 120) * gap).toFixed(6)}`,
    );
    fs.writeFileSync(at(name), `step,loss\n${rows.join('\n')}\n`);
    return at(name);
  };
  const page = await report(log('a.csv', 0), log('b.csv', 0.5));
  expect(await page.innerText('h1')).toMatch(/step 121/);
  await page.locator('.curves .plot').first().press('End');
  expect(await page.innerText('.curves .readout')).toBe('step 200: A 1.01, B 1.51');
  const [sh, yaml] = ['sh', 'yaml'].map((end) => path.join(ROOT, 'examples', 'configs', `example.${end}`));
  expect(await (await report(sh, yaml, { ready: 'body[data-ready]' })).innerText('#rest')).toMatch(
    /Settings.*num-layers/s,
  );
});

test('the divergent part of an mG program is marked', async () => {
  const script = path.join(__dirname, '..', 'scripts', 'mg_training.js');
  for (const factor of [0.4, 0.5])
    recordRun(at(`mg${factor}`), [process.execPath, script, `dense[4] ; tanh ; scale[${factor}] ; <|mean ; dense[1]`]);
  const page = await report(at('mg0.4'), at('mg0.5'));
  expect(await page.locator('mark').allInnerTexts()).toEqual(['scale[0.4]', 'scale[0.5]']);
});

test('a name that is markup stays text', async () => {
  for (const name of ['pytorch', 'gelu']) {
    fs.cpSync(runOf(name), at(name), { recursive: true });
    const edit = (file, change) => fs.writeFileSync(at(name, file), change(fs.readFileSync(at(name, file), 'utf8')));
    edit('manifest.json', (text) => text.replaceAll('"act"', JSON.stringify(HOSTILE)));
    edit('rank_0/step_1/statistic.csv', (text) => text.replaceAll(',act,', `,"${HOSTILE.replaceAll('"', '""')}",`));
  }
  const page = await report(at('pytorch'), at('gelu'));
  for (const part of ['h1', '#details h3', '.tree [aria-current]'])
    expect(await page.textContent(part)).toContain(HOSTILE);
  expect(await page.evaluate(() => [document.images.length, window.hit])).toEqual([0, undefined]);
});

test('50,000 rows and 100,000 steps take under 10 MB and keep a spike of one step', async () => {
  fs.writeFileSync(at('large.html'), htmlReport(await largeComparison()));
  expect(fs.statSync(at('large.html')).size).toBeLessThan(10e6);
  const page = await open(at('large.html'));
  expect(await page.innerText('.tree [aria-current]')).toMatch(/blocks\.620\.part7/);
  await page.fill('#search', 'layers.999.piece49');
  expect(await page.locator('.tree .row').count()).toBe(1);
  const readings = await page
    .locator('.curves .plot')
    .first()
    .evaluate((plot) =>
      Array.from({ length: 20_000 }, () => {
        plot.dispatchEvent(new KeyboardEvent('keydown', { key: 'ArrowRight' }));
        return plot.nextSibling.textContent;
      }).filter((text) => text.endsWith('B 77')),
    );
  expect(readings).toEqual([expect.stringContaining(`step ${SPIKE}:`)]);
});

test('a drawing of mg-run finds a node', async () => {
  const example = (name) => path.join(ROOT, 'examples', 'mg', name);
  expect(
    mgRun([example('pagerank.mg'), '--graph', example('graph.json'), '--tolerance', '1e-7', '--draw', at('graph.html')])
      .status,
  ).toBe(0);
  const page = await open(at('graph.html'), { ready: 'canvas' });
  await page.fill('input', '4');
  await page.press('input', 'Enter');
  expect(await page.innerText('#detail')).toMatch(/^Node 4:.*from: .*0/s);
});
