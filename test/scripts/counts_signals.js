// Stands in for a training script that saves when it is told to stop: node counts_signals.js SIGNAL FILE.
// It writes how often the signal came. Saving takes longer than mg-dump waits before it passes a signal on.
const [signal, file] = process.argv.slice(2);
const SAVING_MS = 700;
let count = 0;
const training = setTimeout(() => {}, 30000);
process.on(signal, () => {
  if (count++ > 0) return;
  clearTimeout(training);
  setTimeout(() => require('node:fs').writeFileSync(file, String(count)), SAVING_MS);
});
console.log(process.pid);
