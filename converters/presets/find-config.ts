// Looks for a model's config beside its checkpoint.
import fs from 'node:fs';
import path from 'node:path';

/** The config that lies in one of the checkpoints' folders. */
export function findConfig(checkpoints: readonly string[]): string | undefined {
  const folders = checkpoints.map((given) =>
    fs.existsSync(given) && fs.statSync(given).isDirectory() ? given : path.dirname(given),
  );
  return folders
    .flatMap((folder) => ['config.json', 'params.json'].map((name) => path.join(folder, name)))
    .find((file) => fs.existsSync(file));
}
