// What a program may ask for. Past these it is refused before any work is done.

export const MAX_PROGRAM_LENGTH = 1 << 20;
/** Of forms inside forms, before and after variables and calls are expanded. */
export const MAX_NESTING = 400;
/** Of forms after expansion. */
export const MAX_TERMS = 100_000;
export const MAX_TUPLE_LENGTH = 1024;
/** Of a `rep` or `repeat`, times the counts of those around it. */
export const MAX_COUNTED_ROUNDS = 1_000_000;
