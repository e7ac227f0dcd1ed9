// What a conversion has to say for itself. Nothing is guessed or dropped without an entry here.

/**
 * - missing: the output needs the tensor, and it cannot be had. It fails the conversion unless allowed.
 * - shape: its counterpart has another shape. Likewise.
 * - ambiguous: it was placed by a guess.
 * - surplus: the target has no place for it.
 * - left-out: it is no part of the model's weights.
 * - overflow: values were too large for the new dtype.
 * - note: a rule worth knowing of was applied.
 */
export type IssueKind = 'missing' | 'shape' | 'ambiguous' | 'surplus' | 'left-out' | 'overflow' | 'note';

export interface Issue {
  kind: IssueKind;
  message: string;
  /** The tensors that it applies to. */
  names: string[];
}

export class Issues {
  private readonly byMessage = new Map<string, Issue>();

  add(kind: IssueKind, message: string, name?: string): void {
    const key = `${kind} ${message}`;
    if (!this.byMessage.has(key)) this.byMessage.set(key, { kind, message, names: [] });
    if (name !== undefined) this.byMessage.get(key)!.names.push(name);
  }

  /** Why mg-convert must not write its output. mg-compare and a replay go on with the guess, and say so. */
  undecided?: string;

  /** Reports a guess for which nothing speaks. */
  refuse(message: string, name: string): void {
    this.add('ambiguous', message, name);
    this.undecided ??= `${name}: ${message}; settle it with --map`;
  }

  list(): Issue[] {
    return [...this.byMessage.values()].map((issue) => ({ ...issue, names: [...new Set(issue.names)] }));
  }
}
