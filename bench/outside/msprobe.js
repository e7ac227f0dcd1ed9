// Has real msprobe record and compare the same pairs, and judges its answers.
const fs = require('node:fs');
const path = require('node:path');
const { pythonByFamily } = require('./python');
const { record } = require('./record');
const { outcomeOf } = require('./score');

const answerFile = ({ b }) => path.join(b, 'found.json');

/**
 * It is given every benefit. Any tensor of the right layer counts, and so does the next layer that it can pair.
 * It does not see the optimizer or the loss, so the first tensors that those change count.
 */
function isThere({ stage, place, step }, found) {
  if (stage === 'optimizer') return found.step === step + 1;
  if (found.step !== step) return false;
  if (stage === 'data') return found.name.includes('forward.0.input');
  if (stage === 'loss' && found.name.includes('.backward.')) return true;
  return found.places.some((name) => new RegExp(place).test(name));
}

async function scoreMsprobe(cases, folder, seed) {
  const pairs = await record(cases, folder, { seed, script: 'msprobe_record.py' });
  const unanswered = pairs.filter((pair) => !pair.failed && !fs.existsSync(answerFile(pair)));
  await pythonByFamily('msprobe_compare.py', unanswered, folder);
  return pairs.map((pair) => {
    if (!fs.existsSync(answerFile(pair)))
      return { ...pair, outcome: 'failed', said: `see ${pair.failed ?? `${pair.b}.compare.log`}` };
    const found = JSON.parse(fs.readFileSync(answerFile(pair), 'utf8'));
    const there = Boolean(found && pair.expected && isThere(pair.expected, found));
    const said = found ? `step ${found.step} ${found.name}` : 'aligned';
    return { ...pair, outcome: outcomeOf(pair, found ? 'diverged' : 'aligned', there), said };
  });
}

module.exports = { scoreMsprobe };
