// The graph kernels, in AssemblyScript. They run in TF.js's own wasm memory and keep nothing in it.
// A reduction takes links in compressed form: output row r combines the rows neighbours[offsets[r] … offsets[r + 1]].

const SUM = 0;
const MEAN = 1;
const MAX = 2;
const TIMES = 1;

function at(array: usize, index: usize): usize {
  return <usize>load<i32>(array + (index << 2));
}

/**
 * Sum, mean, max or min of float32 rows; 0 where there are none. Sums are kept in float64. With `mix`, each row is
 * first multiplied by, or added to, its link's row of `labels`, which is 1 or `width` wide.
 */
export function reduceFloats(
  out: usize,
  x: usize,
  width: usize,
  rows: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
  mix: i32,
  labels: usize,
  labelWidth: usize,
  links: usize,
): void {
  const stride = width << 2;
  const step: usize = labelWidth > 1 ? 1 : 0;
  const none: f32 = op == MAX ? -Infinity : Infinity;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    const first = at(offsets, row);
    const end = at(offsets, row + 1);
    const divisor: f64 = op == MEAN && end > first ? <f64>(end - first) : 1;
    const adds = op <= MEAN || first == end;
    let column: usize = 0;
    for (; column + 16 <= stride; column += 16) {
      let low = f64x2.splat(0);
      let high = low;
      let best = f32x4.splat(none);
      for (let k = first; k < end; k++) {
        let value = v128.load(x + at(neighbours, k) * stride + column);
        if (mix) {
          const place = labels + ((at(links, k) * labelWidth) << 2);
          const label = step ? v128.load(place + column) : v128.load32_splat(place);
          value = mix == TIMES ? f32x4.mul(value, label) : f32x4.add(value, label);
        }
        if (adds) {
          low = f64x2.add(low, f64x2.promote_low_f32x4(value));
          high = f64x2.add(high, f64x2.promote_low_f32x4(f64x2.shuffle(value, value, 1, 1)));
        } else best = op == MAX ? f32x4.max(best, value) : f32x4.min(best, value);
      }
      if (op == MEAN) {
        low = f64x2.div(low, f64x2.splat(divisor));
        high = f64x2.div(high, f64x2.splat(divisor));
      }
      if (adds) best = f64x2.shuffle(f32x4.demote_f64x2_zero(low), f32x4.demote_f64x2_zero(high), 0, 2);
      v128.store(out + column, best);
    }
    for (; column < stride; column += 4) {
      let total: f64 = 0;
      let best = none;
      for (let k = first; k < end; k++) {
        let value = load<f32>(x + at(neighbours, k) * stride + column);
        if (mix) {
          const label = load<f32>(labels + ((at(links, k) * labelWidth) << 2) + step * column);
          value = mix == TIMES ? value * label : value + label;
        }
        if (adds) total += value;
        else best = op == MAX ? max(best, value) : min(best, value);
      }
      store<f32>(out + column, adds ? <f32>(total / divisor) : best);
    }
  }
}

/** Sum, max or min of int32 rows; 0 where there are none. */
export function reduceIntegers(
  out: usize,
  x: usize,
  width: usize,
  rows: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
): void {
  const stride = width << 2;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    const first = at(offsets, row);
    const end = at(offsets, row + 1);
    const none = op == SUM || first == end ? 0 : op == MAX ? i32.MIN_VALUE : i32.MAX_VALUE;
    let column: usize = 0;
    for (; column + 16 <= stride; column += 16) {
      let all = i32x4.splat(none);
      for (let k = first; k < end; k++) {
        const value = v128.load(x + at(neighbours, k) * stride + column);
        all = op == SUM ? i32x4.add(all, value) : op == MAX ? i32x4.max_s(all, value) : i32x4.min_s(all, value);
      }
      v128.store(out + column, all);
    }
    for (; column < stride; column += 4) {
      let all = none;
      for (let k = first; k < end; k++) {
        const value = load<i32>(x + at(neighbours, k) * stride + column);
        all = op == SUM ? all + value : op == MAX ? max(all, value) : min(all, value);
      }
      store<i32>(out + column, all);
    }
  }
}

/** "Any" (as max) or "all" (as min) of bool rows. */
export function reduceBooleans(
  out: usize,
  x: usize,
  width: usize,
  rows: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
): void {
  const none: u8 = op == MAX ? 0 : 1;
  for (let row: usize = 0; row < rows; row++, out += width) {
    const first = at(offsets, row);
    const end = at(offsets, row + 1);
    let column: usize = 0;
    for (; column + 16 <= width; column += 16) {
      let all = i8x16.splat(none);
      for (let k = first; k < end; k++) {
        const value = v128.load(x + at(neighbours, k) * width + column);
        all = op == MAX ? v128.or(all, value) : v128.and(all, value);
      }
      v128.store(out + column, all);
    }
    for (; column < width; column++) {
      let all = none;
      for (let k = first; k < end && all == none; k++) all = load<u8>(x + at(neighbours, k) * width + column);
      store<u8>(out + column, all);
    }
  }
}

/** Copies rows of `bytes` bytes. A negative index gives zeros. */
export function gather(out: usize, x: usize, bytes: usize, count: usize, indices: usize): void {
  for (let row: usize = 0; row < count; row++, out += bytes) {
    const index = at(indices, row);
    if (<i32>index < 0) memory.fill(out, 0, bytes);
    else if (bytes == 4) store<u32>(out, load<u32>(x + (index << 2)));
    else if (bytes == 1) store<u8>(out, load<u8>(x + index));
    else memory.copy(out, x + index * bytes, bytes);
  }
}

/** Writes the positions of the float32 values that are not zero, and returns their number, or -1 past `limit`. */
export function findNonZero(out: usize, x: usize, count: usize, limit: usize): i32 {
  let found: usize = 0;
  for (let block: usize = 0; block < count; block += 8) {
    const place = x + (block << 2);
    if (block + 8 <= count && !v128.any_true(v128.or(v128.load(place), v128.load(place, 16)))) continue;
    for (let i = block; i < min(block + 8, count); i++) {
      if (load<f32>(x + (i << 2)) == 0) continue;
      if (found == limit) return -1;
      store<i32>(out + (found++ << 2), <i32>i);
    }
  }
  return <i32>found;
}

/** Zeroes each float32 value whose position hashes below `threshold`, and scales the others. */
export function dropout(out: usize, x: usize, count: usize, seed: u32, threshold: u32, scale: f32): void {
  for (let block: usize = 0; block < count; block += 4) {
    const whole = block + 4 <= count;
    const place = block << 2;
    let values = i32x4.splat(0);
    if (whole) values = v128.load(x + place);
    else {
      values = v128.load32_lane(x + place, values, 0);
      if (block + 1 < count) values = v128.load32_lane(x + place + 4, values, 1);
      if (block + 2 < count) values = v128.load32_lane(x + place + 8, values, 2);
    }
    if (v128.any_true(values)) {
      let hash = i32x4.mul(i32x4.add(i32x4.splat(<i32>block), i32x4(0, 1, 2, 3)), i32x4.splat(0x9e3779b1));
      hash = v128.xor(hash, i32x4.splat(seed));
      hash = i32x4.mul(v128.xor(hash, i32x4.shr_u(hash, 16)), i32x4.splat(0x85ebca6b));
      hash = i32x4.mul(v128.xor(hash, i32x4.shr_u(hash, 13)), i32x4.splat(0xc2b2ae35));
      hash = v128.xor(hash, i32x4.shr_u(hash, 16));
      values = f32x4.mul(values, v128.and(f32x4.splat(scale), i32x4.ge_u(hash, i32x4.splat(threshold))));
    }
    if (whole) v128.store(out + place, values);
    else {
      v128.store32_lane(out + place, values, 0);
      if (block + 1 < count) v128.store32_lane(out + place + 4, values, 1);
      if (block + 2 < count) v128.store32_lane(out + place + 8, values, 2);
    }
  }
}
