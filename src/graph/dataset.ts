// A named list of graphs that is read when it is first used.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { blaming, InputError } from '../errors';
import { temporaryName } from '../files';
import { Graph } from './graph';

export abstract class Dataset implements Iterable<Graph> {
  #graphs?: readonly Graph[];
  #unfinished?: string;

  constructor(readonly name = new.target.name) {}

  /** A data set of graphs that are at hand. */
  static of(graphs: Iterable<Graph>, name = 'dataset'): Dataset {
    return new (class extends Dataset {
      read = (): Iterable<Graph> => graphs;
    })(name);
  }

  abstract read(): Iterable<Graph>;

  /** Fills the folder `path`. It runs before `read` if that folder does not exist; if it fails, none is left. */
  download?(): void | Promise<void>;

  /** The cache folder, under $MG_DATASETS or ~/.cache/mg-align/datasets. */
  get path(): string {
    const root = process.env.MG_DATASETS ?? path.join(os.homedir(), '.cache', 'mg-align', 'datasets');
    return this.#unfinished ?? path.join(root, encodeURIComponent(this.name).replace(/^\.|^$/, '%2E'));
  }

  #fetch(): void | Promise<void> {
    const folder = this.path;
    if (!this.download || this.#unfinished || fs.existsSync(folder)) return;
    const unfinished = temporaryName(folder);
    const keep = (): void => blaming(folder, () => fs.renameSync(unfinished, folder));
    const tidy = (): void => {
      this.#unfinished = undefined;
      fs.rmSync(unfinished, { recursive: true, force: true });
    };
    let waiting: void | Promise<void> = undefined;
    try {
      blaming(folder, () => fs.mkdirSync((this.#unfinished = unfinished), { recursive: true }));
      waiting = this.download();
      return waiting ? waiting.then(keep).finally(tidy) : keep();
    } finally {
      if (!waiting) tidy();
    }
  }

  /** Downloads and reads. Await it first if `download` is asynchronous. */
  async prepare(): Promise<this> {
    await this.#fetch();
    void this.graphs;
    return this;
  }

  get graphs(): readonly Graph[] {
    if (this.#graphs) return this.#graphs;
    if (this.#fetch() ?? this.#unfinished)
      throw new InputError(this.name, 'is still downloading; await prepare() first');
    const graphs = [...this.read()];
    const odd = graphs.findIndex((graph) => !(graph instanceof Graph));
    if (odd >= 0) throw new InputError(this.name, `entry ${odd} is not a Graph`);
    return (this.#graphs = graphs);
  }

  /** The same graphs, each through a transform when they are first used. */
  map(transform: (graph: Graph) => Graph): Dataset {
    return Dataset.of({ [Symbol.iterator]: () => this.graphs.map((graph) => transform(graph)).values() }, this.name);
  }

  get length(): number {
    return this.graphs.length;
  }

  [Symbol.iterator](): Iterator<Graph> {
    return this.graphs[Symbol.iterator]();
  }
}
