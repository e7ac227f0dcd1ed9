// The Markdown and JUnit views.
const fs = require('node:fs');
const { XMLParser, XMLValidator } = require('fast-xml-parser');
const { compare, junitReport, markdownReport } = require('mg-align');
const { fixture, mgCompare, scratch } = require('./helpers');

const at = scratch();
const [reference, faithful, faulty] = ['pytorch', 'mindspore', 'gelu'].map((name) => fixture('runs', name));

function suiteOf(xml) {
  expect(XMLValidator.validate(xml)).toBe(true);
  const parser = new XMLParser({
    ignoreAttributes: false,
    attributeNamePrefix: '',
    htmlEntities: true,
    isArray: (name) => name === 'testcase',
  });
  return parser.parse(xml).testsuites.testsuite;
}

test('JUnit fails the stage that diverges, and no other', () => {
  const { stdout, status } = mgCompare([reference, faulty, '--junit']);
  const suite = suiteOf(stdout);
  expect([status, suite.tests, suite.failures]).toEqual([1, '6', '1']);
  expect(suite.testcase.filter(({ failure }) => failure)).toMatchObject([
    { name: 'forward', failure: { message: expect.stringContaining('act') } },
  ]);
  expect(suiteOf(mgCompare([reference, faithful, '--junit']).stdout)).toMatchObject({ failures: '0', errors: '0' });
});

test('JUnit does not pass what could not be told', async () => {
  const result = { ...(await compare(reference, faithful)), verdict: 'inconclusive', reason: 'too little is paired' };
  expect(suiteOf(junitReport(result))).toMatchObject({ tests: '1', errors: '1' });
});

test('Markdown has the verdict, the fix and the stages in order, printed or written', () => {
  const { stdout } = mgCompare(['--markdown', reference, faulty]);
  expect(stdout).toMatch(/^### DIVERGED at step 1, forward: act.*\*\*fix:\*\*.*\| data \| weights \| forward \| loss/s);
  expect(mgCompare([reference, faulty, '--markdown', at('report.md')]).stdout).toMatch(/^DIVERGED/);
  expect(fs.readFileSync(at('report.md'), 'utf8')).toBe(stdout);
  expect(mgCompare([reference, faithful, '--markdown', at('report.md')]).status).toBe(2);
  expect(fs.readFileSync(at('report.md'), 'utf8')).toBe(stdout);
});

test('names stay text', async () => {
  const result = await compare(reference, faulty);
  result.first.a = '<b>|[x](y)\n@all ]]>&\u0001';
  expect(markdownReport(result)).not.toMatch(/[^\\](<b>|\[x)|@all|b\\>\|/);
  expect(suiteOf(junitReport(result)).testcase[2].failure.message).toContain('<b>|[x](y)');
});
