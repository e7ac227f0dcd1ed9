// Progress of long work, on stderr: a bar on a terminal, otherwise a line now and then.
import type { SingleBar } from 'cli-progress';
import { createRequire } from 'node:module';

/** Work that ends sooner shows nothing. */
const QUIET_MS = 1500;

export function progressBar(name: string): { update: (done: number, total: number) => void; stop: () => void } {
  const started = Date.now();
  let bar: SingleBar | undefined;
  return {
    update(done, total) {
      if (!bar && Date.now() - started > QUIET_MS) {
        const library = createRequire(__filename)('cli-progress') as { SingleBar: typeof SingleBar };
        const format = `${name}: [{bar}] {percentage}%`;
        bar = new library.SingleBar({
          format,
          clearOnComplete: true,
          noTTYOutput: true,
          notTTYSchedule: 10_000,
          linewrap: true,
        });
        bar.start(total, done);
      }
      bar?.update(done);
    },
    stop: () => bar?.stop(),
  };
}
