// mg-align/reports: views of a comparison. They judge nothing.
export { csvReport } from './csv';
export { jsonReport } from './json';
export { terminalReport, type TerminalOptions } from './terminal';
