// What the self-contained HTML pages share: users' text stays text, and nothing is loaded from anywhere.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A library that the build has put into dist/vendor. */
export function vendored(name: string): string {
  return fs.readFileSync(path.join(__dirname, '..', 'vendor', name), 'utf8');
}

export interface Page {
  title: string;
  style: string;
  /** HTML. */
  body: string;
  /** The scripts find it as JSON in the element with the id "data". */
  data: unknown;
  scripts: string[];
}

/** The page's policy lets only these scripts run, and lets nothing be fetched. */
export function htmlPage({ title, style, body, data, scripts }: Page): string {
  const code = scripts.map((script) => script.replace(/\r\n?/g, '\n').replace(/<(\/script|!--)/gi, '\\x3c$1'));
  const hashes = code.map((script) => `'sha256-${createHash('sha256').update(script).digest('base64')}'`);
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src ${hashes.join(' ')}">
<link rel="icon" href="data:,">
<title>${escapeHtml(title)}</title>
<style>${style}</style>
</head>
<body>
${body}
<script type="application/json" id="data">${JSON.stringify(data).replaceAll('<', '\\u003c')}</script>
${code.map((script) => `<script>${script}</script>`).join('\n')}
</body>
</html>
`;
}
