// Lays a step out as the rows of statistic.csv, in execution order, and as entries of the manifest.
import type { LayerEntry, OptimizerEntry } from '../../src/run/manifest';
import type { Row, RowKind } from '../../src/run/row';
import { fingerprintData, type Fingerprint } from '../../src/tensor/fingerprint';
import { allCalls, plainSettings, type Call } from './calls';
import { canonicalActivation, canonicalWeight, inferLayouts, type Layout, type Layouts } from './layout';
import type { Pass, Step } from './step';
import type { Variable } from './types';
import type { Value } from './values';

type Place = Pick<Row, 'kind' | 'name'> & Partial<Row>;
type Owner = { call: Call; local: string; input: Layout };

export class StepRows {
  readonly rows: Row[] = [];
  /** The values behind each tensor number. */
  readonly data = new Map<number, ArrayBufferView>();
  readonly layers = new Map<string, LayerEntry>();
  readonly optimizers: OptimizerEntry[];
  private readonly prints = new Map<string, Fingerprint & { tensor: number }>();
  private readonly owners = new Map<Variable, Owner>();
  private readonly layouts: Layouts;
  private readonly names?: ReadonlyMap<object, string>;
  private calls = 0;

  /** `keepUnowned`: also list the variables that belong to no recorded layer. */
  constructor(
    private readonly step: Step,
    private readonly keepUnowned: boolean,
  ) {
    const calls = step.passes.flatMap((pass) => allCalls(pass.calls));
    const innermostFirst = [
      ...calls.filter((call) => !call.children.length),
      ...calls.filter((call) => call.children.length).reverse(),
    ];
    const models = new Set(calls.flatMap(({ piece }) => piece?.names ?? []));
    // Each mG model numbers its weights from 1, so those names serve only while there is one.
    if (models.size === 1) [this.names] = models;
    this.layouts = inferLayouts(innermostFirst);
    for (const call of innermostFirst) {
      for (const [local, variable] of call.parameters) {
        if (!this.owners.has(variable)) this.owners.set(variable, { call, local, input: this.inputLayout(call) });
      }
    }
    this.addWeights('param');
    step.passes.forEach((pass, index) => this.addPass(pass, index + 1));
    for (const kind of ['grad', 'applied_grad', 'update'] as const) this.addWeights(kind);
    for (const [name, value] of step.named) this.add({ kind: 'tensor', name }, value, 'plain', (same) => same);
    this.optimizers = [...step.optimizers].map(([optimizer, variables]) => ({
      class: optimizer.constructor.name,
      module: 'tfjs',
      groups: [{ settings: plainSettings(optimizer), parameters: variables.map((one) => this.nameOf(one)) }],
    }));
  }

  private inputLayout(call: Call): Layout {
    const [first] = call.rows.input.values();
    return first ? this.layouts.get(call)!.input(first) : 'plain';
  }

  nameOf(variable: Variable): string {
    const owner = this.owners.get(variable);
    return this.names?.get(variable) ?? (owner ? `${owner.call.name}.${owner.local}` : variable.name);
  }

  /**
   * Whether the other side flattens an image channels first or last cannot be known here, so what depends on it
   * gets a second row in TF.js's own order.
   */
  private add(
    place: Place,
    value: Value,
    layout: Layout,
    arrange: (value: Value, layout: Layout) => Value,
    rows = this.rows,
  ): void {
    for (const stored of typeof layout === 'string' ? [false] : [false, true]) {
      const key = `${value.id} ${stored ? 'plain' : String(layout)}`;
      let print = this.prints.get(key);
      if (!print) {
        const { data, dtype, shape } = arrange(value, stored ? 'plain' : layout);
        print = { ...fingerprintData(data, dtype, shape), tensor: this.prints.size + 1 };
        this.prints.set(key, print);
        this.data.set(print.tensor, data);
      }
      rows.push({ class: '', slot: '', source: '', file: '', ...place, ...print, stored });
    }
  }

  private addWeights(kind: 'param' | 'grad' | 'applied_grad' | 'update'): void {
    for (const [variable, rows] of this.step.weights) {
      const [value, owner] = [rows[kind], this.owners.get(variable)];
      if (!value || !(owner || this.keepUnowned) || (kind === 'applied_grad' && value.id === rows.grad?.id)) continue;
      const place = { kind, name: this.nameOf(variable), class: owner?.call.class ?? '' };
      const arrange = (stored: Value, input: Layout): Value =>
        owner ? canonicalWeight(stored, owner.call, owner.local, input) : stored;
      this.add(place, value, owner?.input ?? 'plain', arrange);
    }
  }

  private addPass({ calls, targets, loss }: Pass, pass: number): void {
    const [first] = calls;
    for (const [slot, value] of first?.rows.input ?? []) {
      const layout = this.layouts.get(first!)!.input(value);
      this.add({ kind: 'batch', name: `input.${slot}`, pass }, value, layout, canonicalActivation);
    }
    targets.forEach((value, index) => {
      const output = first?.rows.output.get(String(index));
      const layout = output?.shape.length === value.shape.length ? this.layouts.get(first!)!.output(output) : 'plain';
      this.add({ kind: 'batch', name: `target.${index}`, pass }, value, layout, canonicalActivation);
    });
    const backward: Row[][] = [];
    for (const call of calls) this.addCall(call, undefined, pass, backward);
    if (loss) this.add({ kind: 'loss', name: 'loss', pass }, loss, 'plain', canonicalActivation);
    for (const rows of backward.reverse()) this.rows.push(...rows);
  }

  private addCall(
    call: Call,
    parent: { number: number; name: string } | undefined,
    pass: number,
    backward: Row[][],
  ): void {
    const { name, source } = call;
    const place = {
      name,
      class: call.class,
      source,
      pass,
      call: ++this.calls,
      parent: parent?.number,
      compute: call.piece?.precision,
    };
    const { input, output } = this.layouts.get(call)!;
    const activations = (kind: RowKind & keyof Call['rows'], like: 'input' | 'output', rows = this.rows): Row[] => {
      for (const [slot, value] of call.rows[kind]) {
        const layout = (like === 'input' ? input : output)(call.rows[like].get(slot) ?? value);
        this.add({ ...place, kind, slot }, value, layout, canonicalActivation, rows);
      }
      return rows;
    };
    const buffers = (kind: 'buffer' | 'buffer_update'): void => {
      for (const [slot, value] of call.rows[kind]) {
        const arrange = (stored: Value, layout: Layout): Value => canonicalWeight(stored, call, slot, layout);
        this.add({ ...place, kind, slot }, value, this.inputLayout(call), arrange);
      }
    };
    this.layers.set(name, {
      name,
      class: call.class,
      base: call.base,
      parent: parent?.name ?? null,
      source,
      settings: call.settings,
      parameters: Object.fromEntries([...call.parameters].map(([local, variable]) => [local, this.nameOf(variable)])),
      buffers: Object.fromEntries([...call.rows.buffer.keys()].map((local) => [local, `${name}.${local}`])),
    });
    buffers('buffer');
    activations('input', 'input');
    activations('given', 'input');
    backward.push(activations('grad_input', 'input', []));
    for (const child of call.children) this.addCall(child, { number: place.call, name }, pass, backward);
    activations('output', 'output');
    buffers('buffer_update');
    backward.push(activations('grad_output', 'output', []));
  }
}
