// Small helpers for lists that may be too long to spread into a call.

export function append<Key, Item>(lists: Map<Key, Item[]>, key: Key, item: Item): void {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}

/** What `pick` gives for each item, without the undefined. `flatMap` can do the same, but is ten times slower. */
export function picked<Item, Result>(items: Iterable<Item>, pick: (item: Item) => Result | undefined): Result[] {
  const results: Result[] = [];
  for (const item of items) {
    const result = pick(item);
    if (result !== undefined) results.push(result);
  }
  return results;
}

/** The largest of some numbers that are not negative; 0 if there are none. NaN is passed over. */
export function largest(values: Iterable<number>): number {
  let most = 0;
  for (const value of values) if (value > most) most = value;
  return most;
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

export function norm(values: Iterable<number>): number {
  let squares = 0;
  for (const value of values) squares += value * value;
  return Math.sqrt(squares);
}

/** The first of some names, and how many others there are. */
export function andMore(names: readonly string[]): string {
  return names.length > 1 ? `${names[0]} and ${names.length - 1} more` : (names[0] ?? '');
}
