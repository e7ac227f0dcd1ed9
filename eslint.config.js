const js = require('@eslint/js');
const globals = require('globals');
const ts = require('typescript-eslint');

/** Imports point one way: each folder may import from itself and from those listed. */
const MAY_IMPORT = {
  src: [],
  dump: ['src'],
  converters: ['src'],
  compare: ['converters', 'src'],
  reports: ['compare', 'converters', 'src'],
  cli: ['reports', 'compare', 'converters', 'dump', 'src'],
};

function importDirection([folder, allowed], mayLoadTfjs = false) {
  const barred = Object.keys(MAY_IMPORT).filter((other) => other !== folder && !allowed.includes(other));
  // Comparing never loads TF.js, and the probe uses the script's own copy.
  const patterns = [
    barred.length > 0 && `^(\\.\\.\\/)+(${barred.join('|')})\\/`,
    !mayLoadTfjs && '^@tensorflow',
  ].filter(Boolean);
  const message = `${folder}/ may import from ${allowed.join(', ') || 'nothing else'}.`;
  const dynamic = (regex) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('\\/', '\\x2f')}/]`,
    message,
  });
  return {
    files: [`${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: patterns.map((regex) => ({ regex, message })) }],
      'no-restricted-syntax': ['error', ...patterns.map(dynamic)],
    },
  };
}

module.exports = ts.config(
  { ignores: ['dist', '.venv*', 'demo-runs'] },
  js.configs.recommended,
  { files: ['**/*.js'], languageOptions: { sourceType: 'commonjs', globals: globals.node } },
  { files: ['**/*.mjs'], languageOptions: { globals: globals.node } },
  { files: ['test/browser/*.js'], languageOptions: { globals: globals.browser } },
  { files: ['test/**/*.js'], languageOptions: { globals: globals.jest } },
  {
    files: ['**/*.ts'],
    extends: ts.configs.recommendedTypeChecked,
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      '@typescript-eslint/no-require-imports': ['error', { allowAsImport: true }],
    },
  },
  // AssemblyScript has types of its own, which asc checks.
  { files: ['src/*/assembly/*.ts'], extends: [ts.configs.disableTypeChecked] },
  ...Object.entries(MAY_IMPORT).map((entry) => importDirection(entry)),
  { ...importDirection(['src', []], true), files: ['src/{runtime,mg,nn}/**/*.ts'] },
);
