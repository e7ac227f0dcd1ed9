// Keeps the arrays that describe a graph in wasm's memory, so that a loop does not copy them there in every round.
import { bytesOf } from '../tensor/source';
import type { WasmModule } from './wasm';

/** A sixteenth of wasm's memory. Arrays that nobody needs any more stay until newer ones push them out. */
const MAX_BYTES = 1 << 28;
const MAX_ARRAYS = 64;
/** A kernel takes at most four such arrays, and none may push out another. */
export const MAX_RESIDENT_BYTES = MAX_BYTES / 4;

interface Place {
  address: number;
  bytes: number;
}

export class Residents {
  private readonly places = new WeakMap<object, Place>();
  /** In the order of their last use. */
  private readonly held = new Set<Place>();
  private bytes = 0;

  constructor(private readonly module: WasmModule) {}

  /** `values` must never change. */
  addressOf(values: Int32Array | Float32Array): number {
    const known = this.places.get(values);
    const place = known && this.held.delete(known) ? known : this.admit(values);
    this.held.add(place);
    return place.address;
  }

  private admit(values: Int32Array | Float32Array): Place {
    const bytes = values.byteLength;
    for (const oldest of this.held) {
      if (this.held.size < MAX_ARRAYS && this.bytes + bytes <= MAX_BYTES) break;
      this.held.delete(oldest);
      this.module._free(oldest.address);
      this.bytes -= oldest.bytes;
    }
    const place = { address: this.module._malloc(bytes) >>> 0, bytes };
    this.module.HEAPU8.set(bytesOf(values), place.address);
    this.places.set(values, place);
    this.bytes += bytes;
    return place;
  }
}
