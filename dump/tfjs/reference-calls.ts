// The innermost calls of one pass of the replayed run, and which of them a call of the script stands for.
import path from 'node:path';
import { append } from '../../src/collections';
import { resolveInside } from '../../src/files';
import { parseNpy } from '../../src/formats/npy';
import { describeKind, kindOf, type KindName } from '../../src/frameworks/layer-kinds';
import type { Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { newValue, type Value } from './values';

export interface ReferenceCall {
  name: string;
  class: string;
  kind?: KindName;
  weighted: boolean;
  inputs: Row[];
  /** The tensor number of its first result. */
  output?: number;
}

/** A call of the script that is about to be made. */
export interface Wanted extends Pick<ReferenceCall, 'name' | 'class' | 'kind' | 'weighted'> {
  /** The reference's layer whose weights it has. */
  partner?: string;
  /** The reference's call that stands for the one which made its first input. */
  producer?: ReferenceCall;
  /** Whether its inputs have the shapes of that call's. */
  fits: (call: ReferenceCall) => boolean;
  /** Whether its first input has the values of that call's already. */
  agrees: (call: ReferenceCall) => boolean;
}

/** A faulty port may have one activation or pooling in the place of another. */
function areAlike(call: ReferenceCall, wanted: Wanted): boolean {
  if (call.kind === wanted.kind) return true;
  const [group, wantedGroup] = [call, wanted].map(({ kind }) => describeKind(kind)?.group);
  return group === wantedGroup && group !== 'other';
}

export class ReferenceCalls {
  private readonly calls: ReferenceCall[];
  private readonly taken = new Set<ReferenceCall>();
  private readonly folder: string;
  /** The place after the call that was taken last. */
  private next = 0;

  constructor({ path: root, ranks }: Run, step: number, pass: number) {
    const rank = ranks[0]!;
    this.folder = path.join(root, `rank_${rank.rank}`, `step_${step}`);
    const rows = (rank.steps.includes(step) ? rank.rows(step) : []).filter(
      (row) => !row.stored && (row.pass ?? 1) === pass,
    );
    const holders = new Set(rows.map(({ parent }) => parent));
    const layers = new Map(rank.manifest.layers.map((layer) => [layer.name, layer]));
    const byCall = new Map<number, Row[]>();
    for (const row of rows) if (row.call !== undefined && !holders.has(row.call)) append(byCall, row.call, row);
    this.calls = [...byCall.values()].flatMap((own) => {
      const inputs = own.filter(({ kind }) => kind === 'input');
      const layer = layers.get(own[0]!.name);
      if (!layer || inputs.length === 0 || inputs.some(({ file }) => !file)) return [];
      return {
        name: layer.name,
        class: layer.class,
        kind: kindOf(layer.class, layer.settings) ?? kindOf(layer.base, layer.settings),
        weighted: Object.keys({ ...layer.parameters, ...layer.buffers }).length > 0,
        inputs,
        output: own.find(({ kind }) => kind === 'output')?.tensor,
      };
    });
  }

  /** In PyTorch's order of axes. */
  read({ file }: Row): Value {
    const { values, shape } = parseNpy(resolveInside(this.folder, file));
    return newValue(values, shape);
  }

  /**
   * The frameworks run the branches of a model in different orders, so a call is known by where its input comes from,
   * or by that input's values, and only then by its place.
   */
  take(wanted: Wanted): ReferenceCall | undefined {
    const mayBe = (call: ReferenceCall): boolean =>
      wanted.weighted ? call.name === wanted.partner : !call.weighted && areAlike(call, wanted);
    const open = this.calls.filter((call) => !this.taken.has(call) && mayBe(call) && wanted.fits(call));
    const isSameClass = (call: ReferenceCall): boolean =>
      call.kind ? call.kind === wanted.kind : call.class === wanted.class;
    const likeliest = (calls: ReferenceCall[]): ReferenceCall | undefined =>
      calls.find(({ name }) => name === wanted.name) ?? calls.find(isSameClass) ?? calls[0];
    const found =
      likeliest(open.filter(({ inputs }) => inputs[0]!.tensor === wanted.producer?.output)) ??
      likeliest(open.filter(wanted.agrees)) ??
      (wanted.weighted ? open[0] : this.onlyOneNearby(open.filter(isSameClass)));
    if (!found) return undefined;
    this.taken.add(found);
    this.next = this.calls.indexOf(found) + 1;
    return found;
  }

  /** The one of `calls` that comes before the reference's next layer with weights, unless there are several. */
  private onlyOneNearby(calls: ReferenceCall[]): ReferenceCall | undefined {
    const end = this.calls.findIndex((call, index) => index >= this.next && call.weighted && !this.taken.has(call));
    const nearby = this.calls.slice(this.next, end < 0 ? undefined : end).filter((call) => calls.includes(call));
    return nearby.length === 1 ? nearby[0] : undefined;
  }
}
