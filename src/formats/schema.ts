// Checks parsed JSON or YAML against a schema, and names the first place where it fails.
import * as v from 'valibot';
import { InputError } from '../errors';

export function parseAs<Schema extends v.GenericSchema>(
  schema: Schema,
  content: unknown,
  label: string,
): v.InferOutput<Schema> {
  const parsed = v.safeParse(schema, content, { abortEarly: true });
  if (parsed.success) return parsed.output;
  const [issue] = parsed.issues;
  const place = v.getDotPath(issue);
  throw new InputError(label, `${place ? `${place}: ` : ''}${issue.message.slice(0, 160)}`);
}
