// Makes one process of the stages of a pipeline: one model that calls each stage in turn.
import { largest, norm } from '../../src/collections';
import type { Manifest } from '../../src/run/manifest';
import type { Metrics } from '../../src/run/metrics';
import type { Run, RunRank } from '../../src/run/reader';
import type { Row, RowKind } from '../../src/run/row';
import type { CombinedRow } from '../model/pair';
import { receivedIn, senderOf } from './pipeline';

/** The call that stands for the whole model, and its number. */
const WHOLE = { name: 'Pipeline', class: 'Pipeline', call: 0, parent: undefined } as const;
const isOfMicroBatch = (row: Row): boolean => row.pass !== undefined;

/** Each stage numbers its layers from 0, so a name says which stage it is in. */
const nameIn = (stage: number, name: string): string => `stage${stage}.${name}`;

function joinedManifest(stages: RunRank[], ranks: number): Manifest {
  const manifests = stages.map(({ manifest }) => manifest);
  const renamed = (stage: number, names: Record<string, string>): Record<string, string> =>
    Object.fromEntries(Object.entries(names).map(([local, name]) => [local, nameIn(stage, name)]));
  const layers = manifests.flatMap((manifest, stage) =>
    manifest.layers.map((layer) => ({
      ...layer,
      name: nameIn(stage, layer.name),
      parent: layer.parent === null ? WHOLE.name : nameIn(stage, layer.parent),
      parameters: renamed(stage, layer.parameters),
      buffers: renamed(stage, layer.buffers),
    })),
  );
  const optimizers = manifests.flatMap((manifest, stage) =>
    manifest.optimizers.map((optimizer) => ({
      ...optimizer,
      groups: optimizer.groups.map((group) => ({
        ...group,
        parameters: group.parameters.map((name) => nameIn(stage, name)),
      })),
    })),
  );
  const whole = {
    name: WHOLE.name,
    class: WHOLE.class,
    base: '',
    parent: null,
    source: null,
    settings: {},
    parameters: {},
    buffers: {},
  };
  return {
    ...manifests[0]!,
    ranks,
    notes: manifests.flatMap(({ notes }) => notes),
    layers: [whole, ...layers],
    optimizers,
  };
}

/** One stage's rows under names and numbers that no other stage has. What it received keeps the sender's number. */
function renumbered(rows: Row[], stage: number, rank: number, earlier: readonly Row[]): CombinedRow[] {
  const [tensors, calls] = [
    largest(earlier.map(({ tensor }) => tensor)),
    largest(earlier.map(({ call }) => call ?? 0)),
  ];
  const sent = earlier.filter(({ kind, parent }) => kind === 'output' && parent === WHOLE.call);
  const received = new Map(receivedIn(rows).map((input) => [input.tensor, senderOf(input, sent)?.tensor]));
  return rows.map((row) => ({
    ...row,
    rank,
    name: ['batch', 'loss', 'tensor'].includes(row.kind) ? row.name : nameIn(stage, row.name),
    tensor: received.get(row.tensor) ?? tensors + row.tensor,
    ...(row.call !== undefined && {
      call: calls + row.call,
      parent: row.parent === undefined ? WHOLE.call : calls + row.parent,
    }),
    file: row.file && `${stage}/${row.file}`,
  }));
}

function joinedRows(stages: RunRank[], step: number): CombinedRow[] {
  const byStage: CombinedRow[][] = [];
  for (const [stage, rank] of stages.entries())
    byStage.push(renumbered(rank.rows(step), stage, rank.rank, byStage.flat()));
  const [first, last] = [byStage[0]!, byStage.at(-1)!];
  const made = new Set(byStage.flat().flatMap(({ kind, tensor }) => (kind === 'output' ? tensor : [])));
  // Only the last stage has a loss. The others start their backward pass from a gradient that they receive.
  const rows = byStage.flatMap((own) =>
    own.filter(({ kind, tensor }) => (kind === 'loss' ? own === last : kind !== 'batch' || !made.has(tensor))),
  );
  const passes = [...new Set(rows.filter(isOfMicroBatch).map(({ pass }) => pass!))];
  const ofPass = (pass: number): CombinedRow[] => {
    const own = rows.filter((row) => row.pass === pass);
    // A call is known by its number, so the whole model has another in each micro-batch.
    const call = -pass;
    const ofWhole = (stage: CombinedRow[], kinds: RowKind[]): CombinedRow[] => {
      const outermost = stage.filter((row) => row.pass === pass && row.parent === WHOLE.call);
      return outermost
        .filter((row) => row.call === outermost[0]!.call && kinds.includes(row.kind))
        .map((row) => ({ ...row, ...WHOLE, call }));
    };
    const inside = own
      .filter(({ kind }) => kind !== 'batch')
      .map((row) => (row.parent === WHOLE.call ? { ...row, parent: call } : row));
    return [
      ...own.filter(({ kind }) => kind === 'batch'),
      ...ofWhole(first, ['input']),
      ...inside,
      ...ofWhole(last, ['output', 'grad_output']),
    ];
  };
  const [parameters, others] = [true, false].map((wanted) =>
    rows.filter((row) => !isOfMicroBatch(row) && (row.kind === 'param') === wanted),
  );
  return [...parameters!, ...passes.flatMap(ofPass), ...others!];
}

/** The loss is the last stage's. The global norm is over all stages' parameters, and the rest is the largest of them. */
function joinedMetrics(all: Metrics[]): Metrics {
  const known = all.map(({ steps }) => new Set(steps));
  const steps = all[0]!.steps.filter((step) => known.every((own) => own.has(step)));
  const names = new Set(all.flatMap(({ columns }) => [...columns.keys()]));
  const columns = [...names].map((name): [string, Map<number, number>] => {
    const sources = name === 'loss' ? all.slice(-1) : all;
    const values = steps.flatMap((step): [number, number][] => {
      const given = sources.flatMap((metrics) => metrics.columns.get(name)?.get(step) ?? []);
      return given.length > 0 ? [[step, name === 'global_norm' ? norm(given) : Math.max(...given)]] : [];
    });
    return [name, new Map(values)];
  });
  return { steps, columns: new Map(columns) };
}

/** The run with one rank for each of its pipelines. */
export function withStagesJoined(run: Run, pipelines: RunRank[][]): Run {
  const ranks = pipelines.map((stages, rank): RunRank => ({
    rank,
    manifest: joinedManifest(stages, pipelines.length),
    steps: stages[0]!.steps.filter((step) => stages.every(({ steps }) => steps.includes(step))),
    rows: (step) => joinedRows(stages, step),
    metrics: () => joinedMetrics(stages.map((stage) => stage.metrics())),
    tensor(step, row) {
      const [stage, ...file] = row.file.split('/');
      return stages[Number(stage)]!.tensor(step, { ...row, file: file.join('/') });
    },
  }));
  return { path: run.path, manifest: { ...ranks[0]!.manifest, status: run.manifest.status }, ranks };
}
