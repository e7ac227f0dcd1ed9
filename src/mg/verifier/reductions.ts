// Bounds on what a node makes of its messages, when some of them may not arrive.
import type { Links } from '../../graph/links';
import { asFloat, divide, maximum, planeOfProduct } from './arithmetic';
import { Bounded, filled, hull, ROUNDING, ROUNDING_64, UNKNOWN, widened, type Ends, type Side } from './bounded';

/** The quotient that stands in for a mean is at most so many roundings away from it. */
const MEAN_ROUNDINGS = 8;

/** The links along which the rows of a label travel. */
export interface Routes {
  links: Links;
  /** A row for each link: 1, or from 0 to 1 if it may be absent. Without it, all are there. */
  presence?: Bounded;
}

interface Message {
  /** Its entry in the label that is reduced. */
  from: number;
  link: number;
  certain: boolean;
}

function inboxes(x: Bounded, { links, presence }: Routes): (at: number) => Message[] {
  const { offsets, neighbours, links: order } = links.incoming;
  return (at) => {
    const [row, column, messages] = [Math.floor(at / x.width), at % x.width, [] as Message[]];
    for (let k = offsets[row]!; k < offsets[row + 1]!; k++) {
      const link = order[k]!;
      messages.push({ from: neighbours[k]! * x.width + column, link, certain: presence?.lower[link] !== 0 });
    }
    return messages;
  };
}

const termsOf = ({ links }: Routes): number => 1 + links.count / Math.max(links.targetCount, 1);

/** A bound on the sum of `values` as the kernel adds them, in float64. Small whole numbers add exactly. */
function sumTowards(side: Side, values: number[]): number {
  let [total, size] = [0, 0];
  for (const value of values) {
    total += value;
    size += Math.abs(value);
  }
  const exact = size === Infinity || (size <= Number.MAX_SAFE_INTEGER && values.every(Number.isInteger));
  return exact ? total : total + side * values.length * ROUNDING_64 * size;
}

/** Whether adding some of the messages may give NaN. */
const mayClash = (x: Bounded, messages: Message[]): boolean =>
  messages.some(({ from }) => Number.isNaN(x.lower[from])) ||
  (messages.some(({ from }) => x.upper[from] === Infinity) && messages.some(({ from }) => x.lower[from] === -Infinity));

export function sum(x: Bounded, routes: Routes): Bounded {
  const inbox = inboxes(x, routes);
  const endOf = (messages: Message[], side: Side): number =>
    sumTowards(
      side,
      messages.map(({ from, certain }) => (certain || side * x.end(from, side) > 0 ? x.end(from, side) : 0)),
    );
  return new Bounded(
    { ...x, rows: routes.links.targetCount },
    (at) => {
      const messages = inbox(at);
      return mayClash(x, messages) ? UNKNOWN : [endOf(messages, -1), endOf(messages, 1)];
    },
    {
      cost: termsOf(routes),
      product: routes.presence?.varies && x.varies,
      line(at, side, term, flat) {
        const messages = inbox(at);
        let offset = 0;
        for (const { from, link, certain } of messages) {
          offset += side * messages.length * ROUNDING_64 * x.magnitude(from);
          if (certain) term(x, from, 1);
          else {
            // The message times its presence. All columns and layers share that one unknown.
            const plane = planeOfProduct(x.ends(from), [0, 1], side, flat);
            term(x, from, plane[0]);
            term(routes.presence!, link, plane[1]);
            offset += plane[2];
          }
        }
        return offset;
      },
    },
  );
}

/** The extreme mean takes the certain messages, and then the others from the most extreme on, while they move it. */
function meanTowards(side: Side, x: Bounded, messages: Message[]): number {
  const endsOf = (certain: boolean): number[] =>
    messages
      .filter((message) => message.certain === certain)
      .map(({ from }) => side * widened(x.ends(from), messages.length * ROUNDING_64)[side > 0 ? 1 : 0]);
  const [sure, optional] = [endsOf(true), endsOf(false).sort((a, b) => (a > b ? -1 : a < b ? 1 : 0))];
  let [total, count] = [sure.reduce((a, b) => a + b, 0), sure.length];
  let best = count > 0 ? total / count : 0;
  for (const value of optional) best = Math.max(best, (total += value) / ++count);
  return side * best;
}

/** Its intervals are exact. Its lines are those of the sum divided by the count. */
export function mean(given: Bounded, routes: Routes): Bounded {
  const x = asFloat(given);
  const count = sum(filled(x, 1), routes);
  const [quotient, inbox] = [divide(sum(x, routes), maximum(count, filled(count, 1))), inboxes(x, routes)];
  return new Bounded(
    quotient,
    (at) => {
      const messages = inbox(at);
      return mayClash(x, messages) ? UNKNOWN : [meanTowards(-1, x, messages), meanTowards(1, x, messages)];
    },
    {
      cost: 1,
      line: (at, side, term) => (term(quotient, at, 1), side * MEAN_ROUNDINGS * ROUNDING * quotient.magnitude(at)),
    },
  );
}

/** The greatest message if `direction` is 1, or the least. A node without any gets `empty`. */
export function extreme(x: Bounded, routes: Routes, direction: Side, empty: number): Bounded {
  const [inbox, opposite] = [inboxes(x, routes), -direction as Side];
  const atWorst = ({ from }: Message): number => direction * x.end(from, opposite);
  const atBest = ({ from }: Message): number => direction * x.end(from, direction);
  /** The certain message that the result is sure to reach. */
  const leaderOf = (messages: Message[]): Message | undefined =>
    messages.reduce<Message | undefined>(
      (leader, one) => (one.certain && (!leader || atWorst(one) > atWorst(leader)) ? one : leader),
      undefined,
    );
  return new Bounded(
    { ...x, rows: routes.links.targetCount },
    (at) => {
      const messages = inbox(at);
      const leader = leaderOf(messages);
      if (!leader) return messages.reduce((ends: Ends, { from }) => hull(ends, x.ends(from)), [empty, empty]);
      const far = direction * messages.reduce((most, one) => Math.max(most, atBest(one)), -Infinity);
      return direction > 0 ? [x.lower[leader.from]!, far] : [far, x.upper[leader.from]!];
    },
    {
      exact: true,
      cost: termsOf(routes),
      line(at, side, term) {
        const messages = inbox(at);
        const leader = leaderOf(messages);
        if (!leader) return undefined;
        if (side === direction && messages.some((one) => one !== leader && atBest(one) > atWorst(leader)))
          return undefined;
        term(x, leader.from, 1);
        return 0;
      },
    },
  );
}
