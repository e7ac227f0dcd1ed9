// Node loads this before the user's script, because mg-dump names it in NODE_OPTIONS.
import { seedAll } from '../../src/runtime/seed';
import { CONFIG_VARIABLE, reportEvent, type Config } from '../config';
import { activate } from './recorder';

const text = process.env[CONFIG_VARIABLE];
if (text) {
  const config = JSON.parse(text) as Config;
  reportEvent(config, 'node');
  reportEvent(config, `pid ${process.pid}`);
  if (config.seed !== null) seedAll(config.seed);
  // A TF.js script is always rank 0 of 1.
  if (config.ranks?.some(([first]) => first === 0) ?? true) activate(config);
}
