// Loaded before a command, to print its peak memory.
if (require('node:worker_threads').isMainThread)
  process.on('exit', () => console.error(`peak ${process.resourceUsage().maxRSS} KiB`));
