// The outside benchmark in pieces, for tests: score(await record(await cases(folder, { quick: true }), folder)).
const { cases } = require('./cases');
const { record } = require('./record');
const { score, tally } = require('./score');

module.exports = { cases, record, score, tally };
