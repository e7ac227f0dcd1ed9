// Names the subexpressions of a program, for summaries, drawings and recordings.
import type { Piece } from '../../runtime/observer';
import type { Expression } from '../language/ast';
import { positionOf } from '../language/errors';
import { print } from '../language/print';

const MAX_NAME = 60;

const CLASSES: Record<string, string> = { star: 'Fixpoint', fix: 'Fixpoint', rep: 'Repeat', repeat: 'Repeat' };

export class Pieces {
  private readonly counts = new Map<string, number>();

  constructor(private readonly precision: Piece['precision']) {}

  static textOf(node: Expression): string {
    const text = print(node);
    return text.length > MAX_NAME ? `${text.slice(0, MAX_NAME - 1)}…` : text;
  }

  /** `name`, or if that is taken "name#2", and so on. */
  claim(name: string): string {
    const count = (this.counts.get(name) ?? 0) + 1;
    this.counts.set(name, count);
    return count === 1 ? name : `${name}#${count}`;
  }

  make(name: string, { origin }: { origin: Expression }, details: Partial<Piece> = {}): Piece {
    const { type, span } = origin;
    const form = type === 'name' ? origin.name : (CLASSES[type] ?? type);
    return {
      name,
      class: form[0]!.toUpperCase() + form.slice(1),
      // Counting lines is slow, and only a recorder asks.
      get source() {
        return span ? `${span.source.label}:${positionOf(span).line}` : '';
      },
      settings: span ? { span: [span.start, span.end] } : {},
      precision: this.precision,
      ...details,
    };
  }
}
