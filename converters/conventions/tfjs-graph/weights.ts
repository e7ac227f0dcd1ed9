// Brings a TF.js weight's features into PyTorch's order, as its layer's place in the graph requires.
import { sum } from '../../../src/collections';
import { elementCount } from '../../../src/tensor/dtype';
import type { Derived } from '../../derived';
import type { Member } from '../../layers';
import { inverted, reordered, type Axis, type Order } from './features';
import { inPyTorch } from './tensors';
import type { GraphNode, LayerGraph } from './topology';

function orderAlong(axis: Axis | undefined, length: number, { orders }: LayerGraph): Order {
  if (!axis || length === 1) return [];
  const order = orders.of(axis.features);
  if (typeof order === 'string') return order;
  if (order.length === 0) return (axis.size !== length && axis.doubt) || order;
  const expected = sum(order.map(({ sizes }) => elementCount(sizes)));
  return expected === length ? order : `the layer graph gives it ${expected} features, not ${length}`;
}

/** `member` has PyTorch's order of axes already, unless it has an element for each of its layer's inputs. */
export function inGraphOrder(member: Member, local: string, node: GraphNode, graph: LayerGraph): Member {
  // Of stacked cells, only the first takes the layer's input.
  const isInner = /cell_[1-9]\d*\/kernel$/i.test(member.name) && node.className === 'RNN';
  let axes = (!isInner && Object.hasOwn(node.weights!, local) ? node.weights![local] : node.weights!['*']) ?? [];
  let { value } = member;
  if (node.twin && axes.length === value.shape.length) {
    const own = axes as Axis[];
    const twin = inPyTorch(own, node.twin);
    if (typeof twin !== 'string') {
      value = value.apply({ permute: twin.map((axis) => own.indexOf(axis)) });
      axes = twin;
    } else if (value.shape.filter((size) => size > 1).length > 1) return { ...member, doubt: twin };
  }
  const orders = value.shape.map((length, at) => orderAlong(axes[at], length, graph));
  const doubt = orders.find((order) => typeof order === 'string');
  const blocks = orders.map((order) => (typeof order === 'string' ? [] : order));
  if (blocks.every(({ length }) => length === 0)) return { ...member, value, doubt };
  const undo = value.reverseSteps();
  return {
    ...member,
    doubt,
    value: blocks.reduce((one, order, at) => reordered(one, at, order), value),
    store: (given: Derived) =>
      blocks.reduce((one, order, at) => reordered(one, at, order.map(inverted)), given).apply(...undo),
  };
}
