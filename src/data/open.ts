// Opens a data set of any format.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../errors';
import { checkChoice } from '../suggest';
import { openMindRecord } from './mindrecord/read';
import { findData, type DataFormat } from './recognise';
import { openBatches } from './sources/batches';
import { openCsv } from './sources/csv';
import { openExamples } from './sources/examples';
import { openCifar, openImageFolder, openMnist, type LabelMap, type Split } from './sources/images';
import { openMegatron } from './sources/megatron';
import type { Source } from './values';

export interface OpenOptions {
  /** Of CIFAR or MNIST. Default: "train". */
  split?: Split;
  /** For an image folder: lines of "folder label" or JSON in a file, or the same as an object. */
  labelMap?: LabelMap;
  /** Of batch folders, only this rank's. */
  rank?: number;
}

const READERS: Record<DataFormat, (paths: string[], options: OpenOptions) => Source> = {
  MindRecord: openMindRecord,
  CIFAR: (paths, { split }) => openCifar(paths, split),
  MNIST: (paths, { split }) => openMnist(paths, split),
  Megatron: openMegatron,
  TFRecord: openExamples,
  images: ([folder], { labelMap }) => openImageFolder(folder!, labelMap),
  batches: ([folder], { rank }) => openBatches(folder!, rank),
  CSV: ([file]) => openCsv(file!),
};

function whyNot(given: string): string {
  if (blaming(given, () => fs.statSync(given)).isFile() && fs.statSync(given).size === 0) return 'is empty';
  if (fs.existsSync(path.join(given, 'manifest.json')))
    return 'is a run that kept no batches; record it with --level replay';
  if (given.endsWith('.bin')) return `has no Megatron index ${path.basename(given, '.bin')}.idx beside it`;
  return 'is none of MindRecord, CIFAR, MNIST, an image folder, CSV, TFRecord, Megatron .bin and .idx, or step_N/rank_M batches';
}

export function openSource(given: string, options: OpenOptions = {}): Source {
  if (options.split !== undefined) checkChoice('split', options.split, ['train', 'test', 'all']);
  const found = blaming(given, () => findData(given));
  if (!found) throw new InputError(given, whyNot(given));
  return READERS[found.format](found.paths, options);
}
