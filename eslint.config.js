const js = require('@eslint/js');
const globals = require('globals');
const ts = require('typescript-eslint');

/** Imports point one way: each folder may import from itself and from those listed. */
const MAY_IMPORT = {
  src: [],
  dump: ['src'],
  converters: ['src'],
  compare: ['converters', 'src'],
  investigate: ['compare', 'dump', 'src'],
  reports: ['investigate', 'compare', 'converters', 'src'],
  cli: ['reports', 'investigate', 'compare', 'converters', 'dump', 'src'],
};

/** The same inside compare/. The stages come first; each kind of input then feeds them. */
const STAGES = ['model', 'pairing', 'tolerance', 'judge', 'causes', 'verdict'];
const MAY_IMPORT_IN_COMPARE = {
  model: [],
  pairing: ['model'],
  tolerance: ['model'],
  judge: ['model', 'tolerance'],
  causes: ['model', 'pairing', 'judge'],
  verdict: ['model'],
  checkpoints: STAGES,
  configs: STAGES,
  curves: STAGES,
  data: STAGES,
  dumps: STAGES,
  porting: STAGES,
  ranks: STAGES,
  runs: [...STAGES, 'curves', 'ranks'],
};

/** `within` is a folder of compare/, with the others there that it may import from. */
function importDirection([folder, allowed], { mayLoadTfjs = false, within } = {}) {
  const barred = Object.keys(MAY_IMPORT).filter((other) => other !== folder && !allowed.includes(other));
  const [inner, siblings] = within ?? [];
  const patterns = [
    barred.length > 0 && `^(\\.\\.\\/)+(${barred.join('|')})\\/`,
    inner && `^\\.\\.\\/(?!(${['\\.\\.', ...siblings].join('|')})\\/)`,
    // Comparing never loads TF.js, and the probe uses the script's own copy.
    !mayLoadTfjs && '^@tensorflow',
  ].filter(Boolean);
  const place = inner ? `${folder}/${inner}` : folder;
  const message = `${place}/ may import from ${[...(siblings ?? []), ...allowed].join(', ') || 'nothing else'}.`;
  const dynamic = (regex) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('\\/', '\\x2f')}/]`,
    message,
  });
  return {
    files: [`${place}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: patterns.map((regex) => ({ regex, message })) }],
      'no-restricted-syntax': ['error', ...patterns.map(dynamic)],
    },
  };
}

module.exports = ts.config(
  { ignores: ['dist', '.venv*', 'demo-runs', 'test/install/typed-use.ts'] },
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
  ...Object.entries(MAY_IMPORT_IN_COMPARE).map((within) =>
    importDirection(['compare', MAY_IMPORT.compare], { within }),
  ),
  { ...importDirection(['src', []], { mayLoadTfjs: true }), files: ['src/{runtime,mg,nn}/**/*.ts'] },
);
