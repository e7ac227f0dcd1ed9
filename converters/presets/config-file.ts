// Opens a model's config: Hugging Face's, MindFormers', Meta's, or Megatron's arguments in a script or a log.
import { fromArguments, fromDocument, fromScript, type Config } from '../../src/configs/config';
import { InputError } from '../../src/errors';
import { sizeOf } from '../../src/formats/checkpoint';
import { isObject } from '../../src/formats/python-json';
import { readText } from '../../src/formats/text';
import { readYaml } from '../../src/formats/yaml';

/** A larger file can only be a log. */
const MAX_SCRIPT_BYTES = 1 << 20;

async function fromYaml(file: string): Promise<Config | undefined> {
  const content = await readYaml(file, false);
  if (!isObject(content) || !('dim' in content)) return fromDocument(content, file);
  // Meta's params.json. Its rule for the feed-forward size is left out, as the tensors show that size.
  const { dim, n_heads, n_layers, n_kv_heads, head_dim, vocab_size } = content;
  const sizes = { hidden_size: dim, num_heads: n_heads, num_layers: n_layers, n_kv_heads, head_dim, vocab_size };
  return fromDocument(sizes, file);
}

async function fromText(file: string): Promise<Config | undefined> {
  const [{ readTextLog }, { RunFilter }] = await Promise.all([
    import('../../src/logs/text'),
    import('../../src/logs/runs'),
  ]);
  const block = (await readTextLog(new RunFilter(file))).arguments;
  if (block?.size) return fromArguments(block);
  if (sizeOf(file) > MAX_SCRIPT_BYTES) return undefined;
  const text = readText(file, MAX_SCRIPT_BYTES);
  return (/--\w/.test(text) ? fromScript(text, file) : undefined) ?? fromYaml(file);
}

export async function openConfig(file: string): Promise<Config> {
  const config = await (/\.(json|ya?ml)$/i.test(file) ? fromYaml(file) : fromText(file));
  if (config) return config;
  throw new InputError(
    file,
    "is no config.json, params.json or MindFormers YAML, and holds no arguments of Megatron's",
  );
}
