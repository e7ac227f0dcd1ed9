// Finds the rule for each function that a program uses, and refuses a function that has none.
import { InputError } from '../../errors';
import { Links, range } from '../../graph/links';
import tf from '../../runtime/tf';
import { checkChoice, checkOptions } from '../../suggest';
import { allParts, type Part, type PartOf, type Used } from '../compiler/parts';
import { Constant, Pi, PsiLocal } from '../functions/psi';
import { standardPhi, standardPsi, standardSigma } from '../functions/standard';
import type { LabelType } from '../labels';
import { MGError } from '../language/errors';
import { printName } from '../language/print';
import { Bounded } from './bounded';
import { graphLayerRule } from './graph-layer-rules';
import { layerRule } from './layer-rules';
import type { PhiRule, PsiRule, SigmaRule } from './rule';
import { takeColumns, takeRows } from './shapes';
import { onFloats, PHI_RULES, PSI_RULES, SIGMA_RULES } from './standard-rules';
import { checkTypes, increasingRule, userPhiRule, userPsiRule, userSigmaRule, type IntervalRules } from './user-rules';

const own = <T>(table: Record<string, T> | undefined, name: string | undefined): T | undefined =>
  table && name !== undefined && Object.hasOwn(table, name) ? table[name] : undefined;

/** A standard function is known by what it is, whatever the user's table calls it. */
const standardName = (table: object, { entry }: Used<unknown>): string | undefined =>
  Object.entries(table).find(([, standard]) => standard === entry)?.[0];

function refuse(kind: keyof IntervalRules, { node }: Used<unknown>): never {
  throw new MGError(`"${printName(node)}" has no interval rule; give one in the verifier's rules.${kind}`, node);
}

/** What a local function gives for the row 0, 1, 2, … */
function probed(f: PsiLocal, { width }: LabelType): number[] {
  return tf.tidy(() => {
    const [row] = [f.applyTo([tf.tensor2d(Float32Array.from(range(width)), [1, width])])].flat();
    return Array.from(row!.dataSync());
  });
}

function builtInRule({ psi, inputs, outputs }: PartOf<'psi'>): PsiRule | undefined {
  const { f, node } = psi;
  const [kind, layer] = [f.constructor as unknown, f.layer];
  const standard = own(PSI_RULES, standardName(standardPsi, psi));
  if (standard) return standard({ f, parameter: node.parameter ?? '', outputs });
  if (kind === Pi) {
    const columns = probed(f as Pi, inputs[0]!);
    return (x) => [takeColumns(x[0]!, columns)];
  }
  if (kind === Constant) {
    const row = probed(f as Constant, inputs[0]!);
    const valueAt = (at: number): number => row[at % row.length]!;
    return (x) => [new Bounded({ ...outputs[0]!, rows: x[0]!.rows }, (at) => [valueAt(at), valueAt(at)])];
  }
  const step = layer && (kind === PsiLocal ? layerRule(layer) : graphLayerRule(layer));
  return step && outputs[0]!.dtype === 'float32' ? onFloats(step) : undefined;
}

function psiRule(part: PartOf<'psi'>, rules: IntervalRules): PsiRule {
  const { psi, outputs } = part;
  const given = own(rules.psi, psi.node.name);
  if (given === undefined) return builtInRule(part) ?? refuse('psi', psi);
  const rule = given === 'increasing' ? increasingRule(psi) : userPsiRule(given, psi.node);
  return (x, setting) => checkTypes(psi.node, rule(x, setting), outputs);
}

function phiRule(phi: Used<unknown>, rules: IntervalRules): PhiRule {
  const given = own(rules.phi, phi.node.name) ?? standardName(standardPhi, phi);
  return typeof given === 'function' ? userPhiRule(given, phi.node) : (own(PHI_RULES, given) ?? refuse('phi', phi));
}

function sigmaRule(sigma: Used<unknown>, rules: IntervalRules): SigmaRule {
  const given = own(rules.sigma, sigma.node.name);
  if (typeof given === 'function') return userSigmaRule(given, sigma.node);
  const standard = standardName(standardSigma, sigma);
  const make = own(SIGMA_RULES, given ?? standard) ?? refuse('sigma', sigma);
  // What a parameter means to the user's own function is not known.
  return make(standard === undefined ? undefined : sigma.node.parameter);
}

function imageRule({ direction, phi, sigma, outputs }: PartOf<'image'>, rules: IntervalRules): PsiRule {
  const [send, reduce] = [phi && phiRule(phi, rules), sigmaRule(sigma, rules)];
  return (x, { frame, e, presence }) => {
    const links = frame.links(direction);
    const rows = (nodes: Int32Array): Bounded[] => x.map((label) => takeRows(label, nodes));
    const messages = send ? send(rows(links.sources), e, () => rows(links.targets)) : x;
    const routes = { links: send ? Links.segments(links.targets, links.targetCount) : links, presence };
    return checkTypes(sigma.node, reduce(messages, routes, x), outputs);
  };
}

function checkRules(rules: IntervalRules): void {
  const words = { psi: ['increasing'], phi: Object.keys(PHI_RULES), sigma: Object.keys(SIGMA_RULES) };
  checkOptions('rules', rules, ['psi', 'phi', 'sigma']);
  for (const kind of ['psi', 'phi', 'sigma'] as const) {
    for (const [name, rule] of Object.entries<unknown>(rules[kind] ?? {})) {
      const subject = `rules.${kind}.${name}`;
      if (typeof rule === 'string') checkChoice(subject, rule, words[kind]);
      else if (typeof rule !== 'function') throw new InputError(subject, 'is neither a function nor a name');
    }
  }
}

/** The rule of each ψ function and each image. */
export function leafRules(root: Part, rules: IntervalRules): Map<Part, PsiRule> {
  checkRules(rules);
  const found = new Map<Part, PsiRule>();
  for (const part of allParts(root)) {
    if (part.op === 'psi') found.set(part, psiRule(part, rules));
    if (part.op === 'image') found.set(part, imageRule(part, rules));
  }
  return found;
}
