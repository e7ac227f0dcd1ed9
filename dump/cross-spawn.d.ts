// cross-spawn has no types of its own. It is Node's spawn, mended for Windows.
declare module 'cross-spawn' {
  export { spawn } from 'node:child_process';
}
