// manifest.json: what was run, and the layers and optimizers it had. docs/run-format.md describes each field.
import * as v from 'valibot';
import { blaming, InputError } from '../errors';
import { parseAs } from '../formats/schema';
import { decodeText, readWhole } from '../formats/text';

export const RUN_FORMAT = 'mg-align-run';
export const RUN_VERSION = 1;
export const MANIFEST_FILE = 'manifest.json';
/** Holds MindSpore's own Dump of a script in graph mode. */
export const GRAPH_DUMP_FOLDER = 'mindspore_dump';
const MAX_MANIFEST_BYTES = 128 << 20;

export const LEVELS = ['stats', 'ops', 'replay', 'tensors'] as const;
export type Level = (typeof LEVELS)[number];

/** Constructor arguments and attributes, in the framework's own words. */
export type Settings = Record<string, unknown>;

export interface LayerEntry {
  name: string;
  class: string;
  /** The nearest class that the framework itself defines. */
  base: string;
  parent: string | null;
  /** "file:line" of its first call. */
  source: string | null;
  settings: Settings;
  /** The row name of each of its own parameters, by attribute. Tied parameters share one. */
  parameters: Record<string, string>;
  buffers: Record<string, string>;
}

export interface OptimizerEntry {
  class: string;
  module: string;
  /** "file:line" of its step. */
  source?: string;
  groups: { settings: Settings; parameters: string[] }[];
}

/** What a replay really gave the script. Parameters and buffers are listed by their names in this run. */
export interface ReplayEntry {
  loaded: string[];
  /** Those that the replayed run has no counterpart for. They keep the script's own values. */
  not_loaded: string[];
  /** Those of `loaded` that only their order pairs, or that are cut from a fused layer or joined into one. */
  guessed: string[];
  /** Buffers that the model derives from its settings. They are never overwritten. */
  derived: string[];
  /** The tensors of the batches that got the replayed values, and those that in some step did not. */
  fed: string[];
  not_fed: string[];
}

export type Spread = Record<'mean' | 'deviation' | 'min' | 'max', number>;

/** A tensor of the script's own, and the replayed one that took its place. */
export interface Replacement {
  name: string;
  /** For a batch. */
  step?: number;
  /** Its elements. */
  count: number;
  /** The relative distance between the two, from a sample. */
  error: number;
  own: Spread;
  given: Spread;
}

export interface Manifest {
  format: typeof RUN_FORMAT;
  version: number;
  /** How many the job had. Default: 1. */
  ranks?: number;
  /** The ranks that --ranks chose to record, as inclusive ranges. Default: all. */
  chosen_ranks?: [number, number][];
  framework: { name: string; version: string } | null;
  mode: 'training' | 'inference' | null;
  seed: number | null;
  command: string[];
  level: Level;
  include: string[];
  /** What mg-dump changed in the script: weights, batches, isolate, gradients, zero-lr, no-dropout, float64, eager. */
  steering?: string[];
  /** The run or batches that it replayed. */
  replayed?: string | null;
  replay?: ReplayEntry;
  /**
   * Of a TF.js script: the innermost layers that --isolate gave their inputs, the parameters that --gradients gave their
   * gradients, and those of each that in some detailed step got none.
   */
  given?: Partial<Record<'inputs' | 'no_inputs' | 'gradients' | 'no_gradients', string[]>>;
  /** What the script had before the replay replaced it. */
  replaced?: Record<'weights' | 'batches', Replacement[]>;
  /** The rates of the dropout that --no-dropout turned off. */
  dropout?: number[];
  /** What could not be recorded, and why. */
  notes: { code: string; message: string }[];
  optimizers: OptimizerEntry[];
  layers: LayerEntry[];
  /** The command's exit status, added by mg-dump when the command ends. */
  status?: number;
}

const names = v.array(v.string());
const settings = v.record(v.string(), v.unknown());
const nameTable = v.record(v.string(), v.string());

const spread = v.object({ mean: v.number(), deviation: v.number(), min: v.number(), max: v.number() });
const replacements = v.array(
  v.object({
    name: v.string(),
    step: v.optional(v.number()),
    count: v.number(),
    error: v.number(),
    own: spread,
    given: spread,
  }),
);

const schema: v.GenericSchema<unknown, Manifest> = v.object({
  format: v.literal(RUN_FORMAT),
  version: v.pipe(v.number(), v.integer(), v.minValue(1)),
  ranks: v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(1))),
  chosen_ranks: v.optional(v.array(v.tuple([v.number(), v.number()]))),
  framework: v.nullable(v.object({ name: v.string(), version: v.string() })),
  mode: v.nullable(v.picklist(['training', 'inference'])),
  seed: v.nullable(v.number()),
  command: names,
  level: v.picklist(LEVELS),
  include: names,
  steering: v.optional(names),
  replayed: v.optional(v.nullable(v.string())),
  replay: v.optional(
    v.object({ loaded: names, not_loaded: names, guessed: names, derived: names, fed: names, not_fed: names }),
  ),
  given: v.optional(v.partial(v.object({ inputs: names, no_inputs: names, gradients: names, no_gradients: names }))),
  replaced: v.optional(v.object({ weights: replacements, batches: replacements })),
  dropout: v.optional(v.array(v.number())),
  notes: v.array(v.object({ code: v.string(), message: v.string() })),
  optimizers: v.array(
    v.object({
      class: v.string(),
      module: v.string(),
      source: v.optional(v.string()),
      groups: v.array(v.object({ settings, parameters: names })),
    }),
  ),
  layers: v.array(
    v.object({
      name: v.string(),
      class: v.string(),
      base: v.string(),
      parent: v.nullable(v.string()),
      source: v.nullable(v.string()),
      settings,
      parameters: nameTable,
      buffers: nameTable,
    }),
  ),
  status: v.optional(v.number()),
});

/** Those of a run that have been read. Its ranks mostly have the same, and one takes long to check. */
export type KnownManifests = { bytes: Buffer; manifest: Manifest | undefined }[];
const MAX_KNOWN = 4;

/** The manifest in `file`, or undefined if the file is some other JSON. Equal files may give one object. */
export function readManifest(file: string, known: KnownManifests = []): Manifest | undefined {
  const bytes = readWhole(file, MAX_MANIFEST_BYTES);
  const same = known.find((one) => one.bytes.equals(bytes));
  if (same) return same.manifest;
  const manifest = parseManifest(decodeText(bytes, file), file);
  if (known.length < MAX_KNOWN) known.push({ bytes, manifest });
  return manifest;
}

function parseManifest(text: string, file: string): Manifest | undefined {
  if (!text.includes(RUN_FORMAT)) return undefined;
  const json = blaming(file, () => JSON.parse(text) as { format?: unknown; version?: unknown } | null);
  if (json?.format !== RUN_FORMAT) return undefined;
  if (typeof json.version === 'number' && json.version > RUN_VERSION) {
    throw new InputError(
      file,
      `is run format ${json.version}; this mg-align reads up to ${RUN_VERSION}, so upgrade it`,
    );
  }
  return parseAs(schema, json, file);
}
