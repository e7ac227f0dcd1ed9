// The run being written: turns steps into files, and keeps the manifest up to date.
import type { LayerEntry, Manifest } from '../../src/run/manifest';
import { RunWriter } from '../../src/run/writer';
import { reportEvent, type Config } from '../config';
import { GivenAccount } from './given';
import { graphTensors } from './graphs';
import { StepRows } from './rows';
import type { Step } from './step';
import { warn } from './warn';

export class Run {
  /** TF.js's version, once it has run. */
  version?: string;
  /** What a replay has given the script so far. */
  replay?: Manifest['replay'];
  replaced?: Manifest['replaced'];
  /** Those that --no-dropout has turned off. */
  readonly dropoutRates = new Set<number>();
  private writer?: RunWriter;
  private mode: Manifest['mode'] = null;
  private optimizers: Manifest['optimizers'] = [];
  private readonly layers = new Map<string, LayerEntry>();
  private readonly notes: Manifest['notes'] = [];
  private given: GivenAccount;

  constructor(private readonly config: Config) {
    this.given = new GivenAccount(config.steering);
  }

  /** Tells the user now, and mg-compare later, that something is missing from the run. */
  note(code: string, message: string): void {
    if (this.notes.some((note) => note.code === code)) return;
    this.notes.push({ code, message });
    warn(message);
    reportEvent(this.config, `note ${message}`);
    if (this.writer) this.writeManifest();
  }

  restart(): void {
    this.layers.clear();
    this.given = new GivenAccount(this.config.steering);
    this.writer?.clear();
  }

  publish(step: Step, mode: 'training' | 'inference'): void {
    const { config } = this;
    // The folder is claimed late, so that a process that runs no model leaves it to one that does.
    if (!this.writer) {
      this.writer = new RunWriter(config.output);
      reportEvent(config, 'writing');
    }
    const detail = step.detailed ? new StepRows(step, config.include.length === 0) : undefined;
    if (detail) this.given.add(step, detail);
    for (const [name, layer] of detail?.layers ?? []) if (!this.layers.has(name)) this.layers.set(name, layer);
    if (detail && this.optimizers.length < detail.optimizers.length) this.optimizers = detail.optimizers;
    if (detail || mode !== this.mode) {
      this.mode = mode;
      this.writeManifest();
    }
    if (detail?.rows.length) {
      const kinds = ['grad', 'applied_grad', 'buffer', step.number === 1 && 'param'];
      const needed = new Set(
        config.level === 'replay'
          ? detail.rows.flatMap(({ kind, tensor }) => (kinds.includes(kind) ? tensor : []))
          : [],
      );
      for (const tensor of graphTensors(detail.rows, detail.layers, config.level === 'replay')) needed.add(tensor);
      this.writer.writeStep(
        step.number,
        detail.rows,
        new Map([...detail.data].filter(([tensor]) => config.level === 'tensors' || needed.has(tensor))),
      );
      if (config.level === 'replay' || config.level === 'tensors')
        this.writer.writeBatch(step.number, detail.rows, detail.data);
    }
    this.writer.writeMetrics(step.number, step.metrics());
    if (mode === 'training') this.writer.replaceOldRun();
    step.unsaved = false;
  }

  /** What a replay has replaced grows with each step. */
  close(): void {
    const { steering: done = [] } = this.given.entries();
    if (this.writer && this.config.steering?.isolate && !done.includes('isolate'))
      this.note('replay-isolate', "--isolate had no effect, as no layer could be given the replayed run's input");
    if (this.writer && this.config.steering?.gradients && !done.includes('gradients'))
      this.note('replay-gradients', "--gradients had no effect, as no optimizer took the replayed run's gradients");
    this.writeManifest();
  }

  private writeManifest(): void {
    const { seed, command, level, include } = this.config;
    const { mode, notes, optimizers, version } = this;
    const framework = version ? { name: 'tfjs', version } : null;
    this.writer?.writeManifest({
      framework,
      mode,
      seed,
      command,
      level,
      include,
      ...this.given.entries(),
      replayed: this.config.steering?.run ?? this.config.steering?.batches,
      replay: this.replay,
      replaced: this.replaced,
      dropout: this.config.steering?.dropout === false ? [...this.dropoutRates].sort() : undefined,
      notes,
      optimizers,
      layers: [...this.layers.values()],
    });
  }
}
