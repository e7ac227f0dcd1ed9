// Finds a function by its name, and makes it if the table holds a class or a factory.
import { messageOf } from '../../errors';
import type { Name } from '../language/ast';
import { MGError } from '../language/errors';
import { suggestion } from '../../suggest';
import { printName } from '../language/print';
import { MGFunction, plainFactories } from './callable';
import { Phi, Sigma } from './images';
import type { Psi } from './psi';

/** An instance is shared by every use. A factory or a class makes one for each, from the text of `name[parameter]`. */
export type Entry<F> = F | ((parameter: string) => F) | (new (parameter: string) => F) | (new () => F);
export type Table<F> = Readonly<Record<string, Entry<F>>>;

export interface Kinds {
  psi: Psi;
  phi: Phi;
  sigma: Sigma;
}
/** A layer of mg-align/nn. */
interface GraphFunction {
  asPsi(): Psi;
}

export interface Tables {
  psi: Table<Psi | GraphFunction>;
  phi: Table<Phi>;
  sigma: Table<Sigma>;
}

const TITLES = { psi: 'ψ function', phi: 'φ function', sigma: 'σ function' };
const CLASSES = { psi: 'PsiLocal, PsiNonLocal or PsiGlobal', phi: 'Phi', sigma: 'Sigma' };

const kindOf = (f: unknown): keyof Kinds | undefined =>
  f instanceof Phi ? 'phi' : f instanceof Sigma ? 'sigma' : f instanceof MGFunction ? 'psi' : undefined;

function unknown(tables: Tables, kind: keyof Kinds, node: Name, others: string[]): MGError {
  const elsewhere = (['psi', 'sigma', 'phi'] as const).find((other) => Object.hasOwn(tables[other], node.name));
  const hint = elsewhere
    ? `; it is a ${TITLES[elsewhere]}${elsewhere === 'sigma' ? `, as in <|${node.name}` : ''}`
    : suggestion(node.name, [...others, ...Object.keys(tables[kind])]);
  return new MGError(`unknown ${TITLES[kind]} "${node.name}"${hint}`, node);
}

/** `count` is that of a call's arguments. `others` are the variables in scope, for a suggestion. */
export function lookUp<Kind extends keyof Kinds>(
  tables: Tables,
  kind: Kind,
  node: Name,
  { count, others }: { count?: number; others?: () => string[] } = {},
): { f: Kinds[Kind]; shared: boolean; entry: unknown } {
  const { name, parameter } = node;
  if (!Object.hasOwn(tables[kind], name)) throw unknown(tables, kind, node, others?.() ?? []);
  const listed: unknown = tables[kind][name];
  const entry: unknown =
    parameter !== undefined && listed instanceof Sigma && listed.withParameter
      ? listed.withParameter.bind(listed)
      : listed;
  const shared = typeof entry !== 'function';
  if (parameter !== undefined && (shared || plainFactories.has(entry)))
    throw new MGError(`"${name}" takes no parameter`, node);
  let f: unknown = entry;
  if (!shared) {
    const isClass = (entry.prototype as unknown) instanceof MGFunction;
    if (parameter === undefined && !isClass && entry.length > 0)
      throw new MGError(
        entry.length > 1
          ? `the table's "${name}" is a plain function; wrap it in ${CLASSES[kind]}`
          : `"${name}" needs a parameter, as in ${name}[1]${/\.\w+\(/.test(String(entry)) && !/\bnew\b/.test(String(entry)) ? `; if it is no factory, wrap it in ${CLASSES[kind]}` : ''}`,
        node,
      );
    const args =
      parameter === undefined ? (count !== undefined && entry.length > 0 ? [String(count)] : []) : [parameter];
    try {
      f = isClass ? Reflect.construct(entry, args) : Reflect.apply(entry, undefined, args);
    } catch (error) {
      throw new MGError(`"${printName(node)}" cannot be made: ${messageOf(error)}`, node, error);
    }
  }
  if (kind === 'psi' && 'asPsi' in Object(f)) f = (f as GraphFunction).asPsi();
  if (kindOf(f) !== kind)
    throw new MGError(`the table's "${name}" ${shared ? 'is' : 'makes'} no ${CLASSES[kind]}`, node);
  return { f: f as Kinds[Kind], shared, entry: listed };
}
