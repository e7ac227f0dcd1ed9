// A replaying probe runs this, with a request on stdin, once it has seen the script's model.
import fs from 'node:fs';
import { planReplay } from '../converters/replay';
import { messageOf } from '../src/errors';
import type { ReplayRequest } from '../src/run/replay';

planReplay(JSON.parse(fs.readFileSync(0, 'utf8')) as ReplayRequest).catch((error: unknown) => {
  console.error(messageOf(error));
  process.exitCode = 2;
});
