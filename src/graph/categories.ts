// The types of a graph's nodes or edges.
import { InputError } from '../errors';
import { suggestion } from '../suggest';
import { range, take } from './links';

export type CategoriesLike = Categories | ArrayLike<string | number>;

export class Categories {
  constructor(
    readonly names: readonly string[],
    /** Into `names`. */
    readonly ids: Int32Array,
  ) {}

  static from(given: CategoriesLike, count: number, label: string): Categories {
    const length = given instanceof Categories ? given.ids.length : given.length;
    if (length !== count) throw new InputError(label, `has ${length} entries, not ${count}`);
    if (given instanceof Categories) return given;
    const numbers = new Map<string, number>();
    const ids = Int32Array.from(given, (one) => {
      const name = String(one);
      return numbers.get(name) ?? numbers.set(name, numbers.size).size - 1;
    });
    return new Categories([...numbers.keys()], ids);
  }

  /** What has no types is all of the type "0". */
  static orDefault(given: Categories | undefined, count: number): Categories {
    return given ?? new Categories(['0'], new Int32Array(count));
  }

  idOf(name: string | number): number {
    const id = this.names.indexOf(String(name));
    if (id >= 0) return id;
    throw new InputError(
      'type',
      `there is no "${name}"${suggestion(String(name), this.names) || `, only ${this.names.slice(0, 8).join(', ')}`}`,
    );
  }

  members(name: string | number): Int32Array {
    const id = this.idOf(name);
    return range(this.ids.length).filter((at) => this.ids[at] === id);
  }

  counts(): Record<string, number> {
    const counts = new Int32Array(this.names.length);
    for (const id of this.ids) counts[id]!++;
    return Object.fromEntries(this.names.map((name, id) => [name, counts[id]!]));
  }

  take(indices: Int32Array): Categories {
    return new Categories(this.names, take(this.ids, indices));
  }

  toArray(): string[] {
    return Array.from(this.ids, (id) => this.names[id]!);
  }
}
