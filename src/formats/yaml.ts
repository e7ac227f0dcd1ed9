// Reads YAML, and so JSON too, as plain data.
import { InputError, messageOf } from '../errors';
import { readText } from './text';

const MAX_YAML_BYTES = 16 << 20;

/** With `asText`, every scalar but null stays a string, so that a layer called 0.10 or "on" keeps its name. */
export async function readYaml(file: string, asText: boolean): Promise<unknown> {
  const text = readText(file, MAX_YAML_BYTES).replace(/^\t+/gm, (tabs) => '  '.repeat(tabs.length));
  const { parse } = await import('yaml');
  const schema = asText ? { schema: 'failsafe', customTags: ['null' as const] } : {};
  try {
    return parse(text, { ...schema, merge: true, logLevel: 'error' });
  } catch (error) {
    const reason = messageOf(error).replace(/:$/, '');
    throw new InputError(
      file,
      /alias/i.test(reason) && /(^|\s)\*/.test(text) ? `${reason}; put quotes around text that begins with *` : reason,
    );
  }
}
