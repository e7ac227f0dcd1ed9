// The three things that can be drawn: a graph, some labels on it, and what one subexpression gives.
import { InputError } from '../../errors';
import { Graph, withRows, type GraphOptions } from '../../graph/graph';
import { Matrix, type MatrixLike } from '../../graph/matrix';
import { unseen } from '../../runtime/observer';
import tf from '../../runtime/tf';
import { allParts } from '../compiler/parts';
import { suggestion } from '../../suggest';
import { Evaluation } from '../model/evaluate';
import { prepare, type ModelInputs } from '../model/inputs';
import { compiledOf, type MGModel } from '../model/model';
import { drawGraph, type DrawOptions } from './draw';

/** A tuple of labels, with the graph that they are on. */
export function printLabels(labels: readonly MatrixLike[], graph: Graph | GraphOptions, options: DrawOptions): void {
  const tuple = labels.map((label) => Matrix.from(label, 'labels'));
  const { a, e, y, attributes } = graph instanceof Graph ? graph : new Graph({ nodeCount: tuple[0]?.rows, ...graph });
  const perNode = (name: string): number[] | undefined => {
    const values = attributes[name] as number[] | undefined;
    return values?.length === a.nodeCount ? values : undefined;
  };
  const rows = tuple.map((label) => withRows(label, a.nodeCount, 'node', 'labels'));
  drawGraph(
    {
      a,
      e,
      labels: rows,
      results: y?.rows === a.nodeCount ? [y] : [],
      ids: perNode('nodes'),
      hierarchy: perNode('hierarchy'),
    },
    options,
  );
}

/** Its nodes are laid out in rows if it has the attribute `hierarchy`. */
export function printGraph(graph: Graph, options: DrawOptions): void {
  printLabels(graph.x ? [graph.x] : [], graph, options);
}

/** `layer` is a name or a position in `model.layers`. Inside a loop, the last round is shown. */
export function printLayer(model: MGModel, inputs: ModelInputs, layer: string | number, options: DrawOptions): void {
  const { root, config } = compiledOf(model);
  const parts = [...allParts(root)].filter(({ piece }) => piece);
  const names = parts.map(({ piece }) => piece!.name);
  const blankless = (text: string): string => text.replace(/\s/g, '');
  const part =
    typeof layer === 'number'
      ? parts.at(layer)
      : parts[names.findIndex((name) => blankless(name) === blankless(layer))];
  if (!part)
    throw new InputError(
      'layer',
      `the model has no "${layer}"${suggestion(String(layer), names) || '; its summary lists them'}`,
    );
  tf.tidy(() => {
    const { x, frame } = prepare(inputs, config);
    let labels: Matrix[] | undefined;
    const evaluation = new Evaluation(config, undefined, (seen, result) => {
      if (seen === part && result[0]!.shape[0] === frame.nodeCount) labels = result.map((label) => Matrix.from(label));
    });
    unseen(() => evaluation.start(root, x, frame));
    if (!labels)
      throw new InputError(
        'layer',
        `"${part.piece!.name}" is in a branch or loop that did not run on all of these nodes`,
      );
    drawGraph({ a: frame.a, e: frame.e && Matrix.from(frame.e), labels }, { title: part.piece!.name, ...options });
  });
}
