// A data set on disk as the start of a pipeline.
import { resolve } from 'node:path';
import { checkOptions } from '../suggest';
import { openSource, type OpenOptions } from './open';
import { Pipeline } from './pipeline';
import { withSteps } from './steps';
import type { Row, Schema } from './values';

export type DataSet = Pipeline<Row> & {
  format: string;
  size: number;
  schema: Schema;
  warnings: string[];
  /** Of an image folder, the label of each class by its name. */
  classes?: Record<string, number>;
};

/** Rows are read when they are used. docs/data.md lists the formats. */
export function openData(path: string, options: OpenOptions = {}): DataSet {
  const source = openSource(path, checkOptions('openData', options, ['split', 'labelMap', 'rank']));
  const { format, warnings = [], classes, classCount } = source;
  const labelMap = typeof options.labelMap === 'string' ? resolve(options.labelMap) : options.labelMap;
  const pipeline = withSteps(new Pipeline(source), [
    { step: 'openData', path: resolve(path), ...options, labelMap, classCount },
  ]);
  return Object.assign(pipeline, { format, warnings }, classes && { classes }) as DataSet;
}
