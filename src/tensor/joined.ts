// Reads the bytes of tensors that are joined along an axis, without ever holding the whole.
import { sum } from '../collections';
import type { Storage } from './source';

export interface JoinedPart {
  /** The part's bytes, row-major. */
  open(): Promise<Storage>;
  size: number;
  /** How many of its bytes lie side by side in the whole, before the next part has its turn. */
  run: number;
}

/** The most that is read from one part at once when its runs have to be copied into place. */
const BUFFER_BYTES = 1 << 20;

/**
 * The whole is a series of rounds, each with one run of every part. Any stretch of it therefore needs one stretch of
 * each part, and takes few reads however short the runs are. A part is open from its first read until its last byte.
 */
export function interleavedStorage(parts: readonly JoinedPart[]): Storage {
  const round = sum(parts.map(({ run }) => run));
  const opened = new Map<JoinedPart, Storage>();
  let buffer = new Uint8Array(0);

  async function readPart(part: JoinedPart, into: Uint8Array, position: number): Promise<void> {
    const storage = opened.get(part) ?? (await part.open());
    opened.set(part, storage);
    await storage.readAt(into, position);
    if (position + into.length === part.size && opened.delete(part)) await storage.close();
  }

  /** Fills the places in `into` that belong to a part, whose runs begin `start` bytes into each round. */
  async function fill(part: JoinedPart, start: number, into: Uint8Array, position: number): Promise<void> {
    const { run } = part;
    const ownBefore = (place: number): number =>
      Math.floor(place / round) * run + Math.min(Math.max((place % round) - start, 0), run);
    const placeOf = (own: number): number => Math.floor(own / run) * round + start + (own % run) - position;
    const restOfRun = (own: number): number => run - (own % run);
    const end = ownBefore(position + into.length);
    for (let from = ownBefore(position); from < end;) {
      const straight = Math.min(restOfRun(from), end - from);
      const length = Math.max(straight, Math.min(end - from, BUFFER_BYTES));
      if (length === straight) await readPart(part, into.subarray(placeOf(from), placeOf(from) + length), from);
      else {
        if (buffer.length < length) buffer = new Uint8Array(length);
        await readPart(part, buffer.subarray(0, length), from);
        for (let done = 0; done < length; done += restOfRun(from + done))
          into.set(buffer.subarray(done, Math.min(done + restOfRun(from + done), length)), placeOf(from + done));
      }
      from += length;
    }
  }

  return {
    async readAt(into, position) {
      const [first, last] = [position % round, (position % round) + into.length];
      let start = 0;
      for (const part of parts) {
        if (last > round || (start < last && start + part.run > first)) await fill(part, start, into, position);
        start += part.run;
      }
    },
    close: async () => void (await Promise.all([...opened.values()].map((storage) => storage.close()))),
  };
}
