// Reads the flags out of a launch script without running any of it. It knows variables, arrays and arithmetic.
import { InputError } from '../errors';

const MAX_EXPANSION = 1 << 20;

/** Stands in a value for what only running the script would tell. */
export const UNKNOWN = '\uFFFD';

/** A comment, the end of a statement, a bracket, or a word with its quotes and substitutions. */
const TOKEN =
  /#[^\n]*|[\n;]|&&|\|\|?|[()]|(?:'[^']*'|"(?:[^"\\]|\\[^])*"|`[^`]*`|\$\(\((?:[^()]|\([^()]*\))*\)\)|\$\((?:[^()]|\([^()]*\))*\)|\$\{[^}]*\}|\\[^]|[^\s;|()'"`\\])+/g;
const PIECE =
  /'([^']*)'|\\([^])|\$\(\(((?:[^()]|\([^()]*\))*)\)\)|\$\((?:[^()]|\([^()]*\))*\)|`[^`]*`|\$\{(\w+)(?:\[[@*]\])?(?::?[-=]([^}]*))?\}|\$\{[^}]*\}|\$(\w+|[@*#?])|"/g;

/** Whole numbers with + - * / % and brackets. */
function arithmetic(text: string): string {
  const tokens = text.match(/\d+|\S/g) ?? [];
  let at = 0;
  const operand = (depth: number): number => {
    const token = tokens[at++];
    if (token !== '(' || depth > 50) return Number(token);
    const value = level(0, depth + 1);
    return tokens[at++] === ')' ? value : NaN;
  };
  const level = (tightness: number, depth: number): number => {
    const next = (): number => (tightness ? operand(depth) : level(1, depth));
    let value = next();
    while ((tightness ? ['*', '/', '%'] : ['+', '-']).includes(tokens[at]!)) {
      const [operator, other] = [tokens[at++], next()];
      value =
        operator === '+'
          ? value + other
          : operator === '-'
            ? value - other
            : operator === '*'
              ? value * other
              : operator === '/'
                ? Math.trunc(value / other)
                : value % other;
    }
    return value;
  };
  const value = level(0, 0);
  return at === tokens.length && Number.isFinite(value) ? String(value) : UNKNOWN;
}

export interface Script {
  /** Each flag without its dashes, with the words after it. */
  flags: Map<string, string[]>;
  /** Whether flags or variables are set inside `if` or `case`, where the last setting is taken. */
  conditional: boolean;
}

export function readScript(text: string, file: string): Script {
  const variables = new Map<string, string>();
  const expand = (word: string): string => {
    const result = word.replace(
      PIECE,
      (all, quoted?: string, escaped?: string, sum?: string, braced?: string, fallback?: string, bare?: string) => {
        if (sum !== undefined)
          return arithmetic(expand(sum).replace(/[a-z_]\w*/gi, (name) => variables.get(name) ?? UNKNOWN));
        const name = braced ?? bare;
        if (name)
          return (
            variables.get(name) ?? (fallback === undefined ? (/^[@*]$/.test(name) ? '' : UNKNOWN) : expand(fallback))
          );
        return quoted ?? escaped ?? (all === '"' ? '' : UNKNOWN);
      },
    );
    if (result.length > MAX_EXPANSION)
      throw new InputError(file, `has a variable that expands to over ${MAX_EXPANSION} characters`);
    return result;
  };
  const tokens: string[] = text.replace(/\\[ \t]*\n/g, ' ').match(TOKEN) ?? [];
  const commands: string[] = [];
  let [starts, depth, conditional] = [true, 0, false];
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at]!;
    if (token.startsWith('#')) continue;
    const [, name, appends, value] = (starts && /^([a-z_]\w*)(\+?)=([^]*)$/i.exec(token)) || [];
    if (name) {
      const end = value === '' && tokens[at + 1] === '(' ? tokens.indexOf(')', at) : -1;
      const words =
        end < 0 ? [value!] : ['', ...tokens.slice(at + 2, (at = end)).filter((word) => !word.startsWith('#'))];
      const given = words.map(expand).join(' ');
      variables.set(name, expand(`${appends && variables.has(name) ? `\${${name}}` : ''}`) + given);
      conditional ||= depth > 0;
    } else if (starts && token === 'echo') at = (tokens.indexOf('\n', at) + 1 || tokens.length + 1) - 2;
    else {
      if (starts) depth += ['if', 'case'].includes(token) ? 1 : ['fi', 'esac'].includes(token) ? -1 : 0;
      starts =
        /^([\n;|()]|&&|\|\||export|local|declare|readonly|-a|then|else|do)$/.test(token) &&
        (starts || /^[\n;|&)]/.test(token));
      commands.push(starts ? ';' : expand(token));
    }
  }
  const flagsIn = (words: string[]): Script['flags'] => {
    const flags: Script['flags'] = new Map();
    let current: string[] | undefined;
    for (const word of words.join(' ').split(/\s+/)) {
      const [, flag, value] = /^--([a-z][\w-]*)(?:=(.*))?$/i.exec(word) ?? [];
      if (flag) flags.set(flag, (current = value === undefined ? [] : [value]));
      else if (/^(;|&|\d?>)/.test(word) || word.endsWith('.py')) current = undefined;
      else if (word) current?.push(word);
    }
    return flags;
  };
  // An excerpt may only set variables, and run nothing.
  const used = flagsIn(commands);
  return {
    flags: used.size > 2 ? used : flagsIn([...variables.values(), ...commands].flatMap((value) => [value, ';'])),
    conditional,
  };
}
