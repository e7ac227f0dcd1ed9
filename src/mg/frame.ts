// The graph, or batch of graphs, that a part of a program runs on.
import type { Adjacency } from '../graph/adjacency';
import { groupBy, range, take, type Links } from '../graph/links';
import { takeRows } from '../runtime/aggregate';
import type { Label } from './labels';

export class Frame {
  #starts?: Int32Array;

  constructor(
    readonly a: Adjacency,
    readonly e: Label | undefined,
    /** Each node's graph, in order. */
    readonly index: Int32Array,
    readonly graphCount: number,
    /** Whether the model is configured for batches, however many graphs this one has. */
    readonly batched: boolean,
  ) {}

  get nodeCount(): number {
    return this.a.nodeCount;
  }

  /** Graph g has the nodes from starts[g] up to starts[g + 1]. */
  get starts(): Int32Array {
    return (this.#starts ??=
      this.graphCount === 1 ? Int32Array.of(0, this.nodeCount) : groupBy(this.index, this.graphCount).offsets);
  }

  /** From sender to receiver. */
  links(direction: 'pre' | 'post'): Links {
    return direction === 'pre' ? this.a : this.a.reversed;
  }

  /** The nodes of the graphs for which `marks` is `wanted`. */
  nodesOf(marks: readonly boolean[], wanted: boolean): Int32Array {
    return range(this.nodeCount).filter((node) => marks[this.index[node]!] === wanted);
  }

  /** The batch of the graphs that `nodes` make up. */
  only(nodes: Int32Array): Frame {
    const { adjacency, edges } = this.a.among(nodes);
    let count = 0;
    const index = take(this.index, nodes).map(
      (graph, k, all) => (count += Number(k === 0 || graph !== all[k - 1])) - 1,
    );
    return new Frame(adjacency, this.e && takeRows(this.e, edges), index, count, this.batched);
  }
}
