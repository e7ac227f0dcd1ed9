// Tree to text, with parentheses only where parsing needs them to give the same tree.
import type { Expression, Name } from './ast';

/** How tightly each form binds. */
const LEVELS = {
  ...{ if: 0, let: 0, def: 0, fix: 0, repeat: 0 },
  ...{ choice: 1, parallel: 2, sequence: 3, star: 4, rep: 4 },
  ...{ identity: 5, name: 5, image: 5, call: 5 },
} satisfies Record<Expression['type'], number>;

export function printName({ name, parameter }: Name): string {
  return parameter === undefined ? name : `${name}[${parameter}]`;
}

function operand(node: Expression, level: number): string {
  return LEVELS[node.type] < level ? `(${print(node)})` : print(node);
}

export function print(node: Expression): string {
  switch (node.type) {
    case 'identity':
      return 'i';
    case 'name':
      return printName(node);
    case 'image': {
      const [phi, sigma] = [node.phi ? printName(node.phi) : '', printName(node.sigma)];
      return node.direction === 'pre' ? `<${phi}|${sigma}` : `|${phi}>${sigma}`;
    }
    case 'call':
      return `${printName(node.callee)}(${node.args.map(print).join(', ')})`;
    case 'sequence':
      return node.steps.map((step) => operand(step, 4)).join(' ; ');
    case 'parallel':
      return node.parts.map((part) => operand(part, 3)).join(' || ');
    case 'choice':
      return `${operand(node.whenTrue, 1)} | ${operand(node.whenFalse, 2)}`;
    case 'star':
      return `${operand(node.body, 4)}*`;
    case 'rep':
      return `rep ${operand(node.body, 4)} for ${node.count}`;
    case 'if':
      return `if ${print(node.test)} then ${print(node.whenTrue)} else ${print(node.whenFalse)}`;
    case 'let':
      return `let ${node.bindings.map(({ name, value }) => `${name} = ${print(value)}`).join(', ')} in ${print(node.body)}`;
    case 'def':
      return `def ${node.name}(${node.parameters.join(', ')}) { ${print(node.value)} } in ${print(node.body)}`;
    case 'fix':
      return `fix ${node.variable} = ${print(node.initial)} in ${print(node.body)}`;
    case 'repeat':
      return `repeat ${node.variable} = ${print(node.initial)} in ${print(node.body)} for ${node.count}`;
  }
}
