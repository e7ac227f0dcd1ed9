// CSV and JSON Lines with columns that we recognise.
import path from 'node:path';
import { parse } from 'csv-parse/sync';
import { InputError } from '../../errors';
import { isObject, parsePythonJson } from '../../formats/python-json';
import { addObject, addRow, hasValues, rolesOf, type Role } from '../columns';
import type { Dialect } from '../log';
import { parseValue } from '../series';

const DELIMITERS = [',', ';', '\t', '|'];
const MAX_PREAMBLE_LINES = 20;

function cellsOf(line: string, delimiter: string): string[] {
  if (!line.includes('"')) return line.split(delimiter).map((cell) => cell.trim());
  try {
    return parse(line, { delimiter, trim: true, relax_quotes: true })[0] ?? [];
  } catch {
    return [];
  }
}

function headerIn(
  line: string,
  file: string,
): { delimiter: string; names: string[]; roles: Map<Role, string> } | undefined {
  for (const delimiter of DELIMITERS) {
    const names = cellsOf(line, delimiter);
    const roles = rolesOf(names);
    // TensorBoard's export leaves it to the file's name to say what the value is.
    if (names.join() === 'Wall time,Step,Value')
      roles.set(
        /norm/i.test(path.basename(file)) ? 'globalNorm' : /lr\b|learning/i.test(path.basename(file)) ? 'lr' : 'loss',
        'Value',
      );
    const isTable =
      names.length > 1 ? roles.has('loss') || roles.has('step') : delimiter === '|' && /^\w*loss$/i.test(names[0]!);
    if (isTable && hasValues(roles) && !/[:=]/.test([...roles.values()].join())) return { delimiter, names, roles };
  }
  return undefined;
}

export function csv(file: string): Dialect {
  let [header, lines]: [ReturnType<typeof headerIn>, number] = [undefined, 0];
  return {
    name: 'CSV',
    replaces: true,
    read(line, log) {
      if (!header) return ++lines <= MAX_PREAMBLE_LINES && (header = headerIn(line, file)) !== undefined;
      const { delimiter, names, roles } = header;
      const cells = cellsOf(line, delimiter);
      const cell = (name: string): string | undefined =>
        cells[names.indexOf(name)]?.replace(',', '.').replace('\u2212', '-');
      const place = roles.get('step') ?? roles.get('epoch');
      // A blank row, the header again, or a total; or else what looked like a header was none.
      if (place ? !/^\d/.test(cell(place) ?? '') : log.size === 0 && !/^[\d.-]/.test(cell(roles.get('loss')!) ?? ''))
        return log.size > 0;
      if (cells.slice(names.length).some(Boolean))
        throw new InputError(file, `the row "${line.slice(0, 60)}" has more cells than the header`);
      for (const [role, name] of roles) {
        const text = cell(name);
        const odd =
          role === 'step'
            ? !/^\d+(\.0{1,2})?$/.test(text!)
            : text && !/^(n\/a|none|null|-|loss)$/i.test(text) && parseValue(text) === undefined;
        if (odd)
          throw new InputError(
            file,
            `${name} "${cells[names.indexOf(name)]!.slice(0, 40)}" is not a ${role === 'step' ? 'whole' : 'plain'} number`,
          );
      }
      addRow(log, roles, cell);
      return true;
    },
  };
}

export const jsonLines: Dialect = {
  name: 'JSON Lines',
  replaces: true,
  read(line, log) {
    if (!/^\s*\{\s*"/.test(line)) return false;
    try {
      const entry = parsePythonJson(line, '');
      if (isObject(entry)) addObject(log, entry);
      return true;
    } catch {
      return false;
    }
  },
};
