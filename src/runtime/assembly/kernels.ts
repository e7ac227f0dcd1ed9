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
 * Sum, mean, max or min of float32 rows; `empty` where there are none. Sums are kept in float64. With `mix`, each row is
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
  empty: f32,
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
    const divisor: f64 = op == MEAN ? <f64>(end - first) : 1;
    const adds = op <= MEAN;
    let column: usize = 0;
    if (first == end) for (; column < stride; column += 4) store<f32>(out + column, empty);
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

/** The sum of the two float32 values at an address, and of two float64 values. */
function plusPair(total: v128, address: usize): v128 {
  return f64x2.add(total, f64x2.promote_low_f32x4(v128.load64_zero(address)));
}

function narrowed(low: v128, high: v128): v128 {
  return f64x2.shuffle(f32x4.demote_f64x2_zero(low), f32x4.demote_f64x2_zero(high), 0, 2);
}

/** The same sum as `reduceFloats`, faster, for rows of 4 values or more. The last group of columns overlaps the one before. */
export function sumWideRows(out: usize, x: usize, width: usize, rows: usize, offsets: usize, neighbours: usize): void {
  const stride = width << 2;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    const end = at(offsets, row + 1);
    for (let column: usize = 0; column < stride; column += 32) {
      const left = min(column, stride - 16);
      const right = min(column + 16, stride - 16);
      let a = f64x2.splat(0);
      let b = a;
      let c = a;
      let d = a;
      for (let k = at(offsets, row); k < end; k++) {
        const from = x + at(neighbours, k) * stride;
        a = plusPair(a, from + left);
        b = plusPair(b, from + left + 8);
        c = plusPair(c, from + right);
        d = plusPair(d, from + right + 8);
      }
      v128.store(out + left, narrowed(a, b));
      v128.store(out + right, narrowed(c, d));
    }
  }
}

/** The two float32 values of `x` whose positions stand at `indices`, as float64. */
function pairAt(x: usize, indices: usize): v128 {
  const first = v128.load32_zero(x + (load<usize>(indices) << 2));
  return f64x2.promote_low_f32x4(v128.load32_lane(x + (load<usize>(indices, 4) << 2), first, 1));
}

/** The same sum or mean as `reduceFloats`, faster, for rows of one value. The k-th result goes to row order[k]. */
export function sumColumn(
  out: usize,
  x: usize,
  rows: usize,
  order: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
): void {
  let next = neighbours;
  for (let k: usize = 0; k < rows; k++) {
    const end = neighbours + (at(offsets, k + 1) << 2);
    const count = (end - next) >> 2;
    let pair = f64x2.splat(0);
    for (; next + 16 <= end; next += 16) pair = f64x2.add(pair, f64x2.add(pairAt(x, next), pairAt(x, next + 8)));
    let total = f64x2.extract_lane(pair, 0) + f64x2.extract_lane(pair, 1);
    for (; next < end; next += 4) total += load<f32>(x + (load<usize>(next) << 2));
    store<f32>(out + (at(order, k) << 2), <f32>(op == MEAN && count > 0 ? total / <f64>count : total));
  }
}

/** The same as `reduceBooleans`, faster, for rows of one value. The k-th result goes to row order[k]. */
export function reduceBooleanColumn(
  out: usize,
  x: usize,
  rows: usize,
  order: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
): void {
  // A row is decided by the first value that is not `none`.
  const none: u32 = op == MAX ? 0 : 1;
  for (let k: usize = 0; k < rows; k++) {
    let next = neighbours + (at(offsets, k) << 2);
    const end = neighbours + (at(offsets, k + 1) << 2);
    let decided: u32 = 0;
    for (; next + 16 <= end && !decided; next += 16) {
      decided = (load<u8>(x + load<usize>(next)) ^ none) | (load<u8>(x + load<usize>(next, 4)) ^ none);
      decided |= (load<u8>(x + load<usize>(next, 8)) ^ none) | (load<u8>(x + load<usize>(next, 12)) ^ none);
    }
    if (!decided) for (; next < end; next += 4) decided |= load<u8>(x + load<usize>(next)) ^ none;
    store<u8>(out + at(order, k), (<u32>(decided != 0)) ^ none);
  }
}

/** How many of some booleans are not `value`. */
export function countOthers(x: usize, count: usize, value: u8): i32 {
  let found = 0;
  let i: usize = 0;
  for (; i + 16 <= count; i += 16) found += popcnt(i8x16.bitmask(i8x16.ne(v128.load(x + i), i8x16.splat(value))));
  for (; i < count; i++) found += <i32>(load<u8>(x + i) != value);
  return found;
}

/**
 * The same as `reduceBooleanColumn`, from the other side: each of the `count` values of `x` that is not `none` decides
 * the rows that it leads to. Here the links are grouped by where they come from.
 */
export function spreadBooleans(
  out: usize,
  rows: usize,
  x: usize,
  count: usize,
  offsets: usize,
  targets: usize,
  none: u8,
): void {
  memory.fill(out, none, rows);
  for (let block: usize = 0; block < count; block += 16) {
    if (block + 16 <= count && !v128.any_true(v128.xor(v128.load(x + block), i8x16.splat(none)))) continue;
    for (let i = block; i < min(block + 16, count); i++) {
      if (load<u8>(x + i) == none) continue;
      for (let k = at(offsets, i), end = at(offsets, i + 1); k < end; k++) store<u8>(out + at(targets, k), none ^ 1);
    }
  }
}

/** "Or" or "and" of booleans. */
export function logic(out: usize, a: usize, b: usize, count: usize, isOr: bool): void {
  let i: usize = 0;
  for (; i + 16 <= count; i += 16) {
    const left = v128.load(a + i);
    const right = v128.load(b + i);
    v128.store(out + i, i8x16.min_u(isOr ? i8x16.max_u(left, right) : i8x16.min_u(left, right), i8x16.splat(1)));
  }
  for (; i < count; i++)
    store<bool>(out + i, (isOr ? max(load<u8>(a + i), load<u8>(b + i)) : min(load<u8>(a + i), load<u8>(b + i))) != 0);
}

/** a + b, a - b or a × b, for `op` 0, 1 or 2, on float32 matrices. A side with one row or one column is repeated. */
export function combine(
  out: usize,
  rows: usize,
  width: usize,
  a: usize,
  aRows: usize,
  aWidth: usize,
  b: usize,
  bRows: usize,
  bWidth: usize,
  op: i32,
): void {
  const count = rows * width;
  const aCount = aRows * aWidth;
  const bCount = bRows * bWidth;
  if ((aCount == count || aCount == 1) && (bCount == count || bCount == 1)) {
    // All is one long row.
    rows = 1;
    width = count;
    aWidth = aCount;
    bWidth = bCount;
  }
  const stride = width << 2;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    if (width < 4) {
      for (let column: usize = 0; column < stride; column += 4) {
        const left = load<f32>(aWidth > 1 ? a + column : a);
        const right = load<f32>(bWidth > 1 ? b + column : b);
        store<f32>(out + column, op == 2 ? left * right : op == 1 ? left - right : left + right);
      }
    } else {
      for (let next: usize = 0; next < stride; next += 16) {
        const column = min(next, stride - 16);
        const left = aWidth > 1 ? v128.load(a + column) : v128.load32_splat(a);
        const right = bWidth > 1 ? v128.load(b + column) : v128.load32_splat(b);
        v128.store(
          out + column,
          op == 2 ? f32x4.mul(left, right) : op == 1 ? f32x4.sub(left, right) : f32x4.add(left, right),
        );
      }
    }
    if (aRows > 1) a += aWidth << 2;
    if (bRows > 1) b += bWidth << 2;
  }
}

/** A sparse matrix times `x`, whose rows have 4 values or more. Entry k has the value values[k]. */
export function sparseProduct(
  out: usize,
  x: usize,
  width: usize,
  rows: usize,
  offsets: usize,
  neighbours: usize,
  values: usize,
): void {
  const stride = width << 2;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    const end = at(offsets, row + 1);
    for (let column: usize = 0; column < stride; column += 64) {
      const first = min(column, stride - 16);
      const second = min(column + 16, stride - 16);
      const third = min(column + 32, stride - 16);
      const fourth = min(column + 48, stride - 16);
      let a = f32x4.splat(0);
      let b = a;
      let c = a;
      let d = a;
      for (let k = at(offsets, row); k < end; k++) {
        const from = x + at(neighbours, k) * stride;
        const value = v128.load32_splat(values + (k << 2));
        a = f32x4.add(a, f32x4.mul(value, v128.load(from + first)));
        b = f32x4.add(b, f32x4.mul(value, v128.load(from + second)));
        c = f32x4.add(c, f32x4.mul(value, v128.load(from + third)));
        d = f32x4.add(d, f32x4.mul(value, v128.load(from + fourth)));
      }
      v128.store(out + first, a);
      v128.store(out + second, b);
      v128.store(out + third, c);
      v128.store(out + fourth, d);
    }
  }
}

/** The largest magnitude of some float32 values, or NaN if one is NaN. Their bits are ordered in just that way. */
export function largestMagnitude(x: usize, count: usize): f32 {
  const end = x + (count << 2);
  let lanes = i32x4.splat(0);
  for (; x + 16 <= end; x += 16) lanes = i32x4.max_s(lanes, f32x4.abs(v128.load(x)));
  let bits = max(
    max(i32x4.extract_lane(lanes, 0), i32x4.extract_lane(lanes, 1)),
    max(i32x4.extract_lane(lanes, 2), i32x4.extract_lane(lanes, 3)),
  );
  for (; x < end; x += 4) bits = max(bits, load<i32>(x) & i32.MAX_VALUE);
  return reinterpret<f32>(bits);
}

/** Sum, max or min of int32 rows; `empty` where there are none. Returns the first row whose sum is beyond int32, or -1. */
export function reduceIntegers(
  out: usize,
  x: usize,
  width: usize,
  rows: usize,
  offsets: usize,
  neighbours: usize,
  op: i32,
  empty: i32,
): i32 {
  const stride = width << 2;
  for (let row: usize = 0; row < rows; row++, out += stride) {
    const first = at(offsets, row);
    const end = at(offsets, row + 1);
    const none = first == end ? empty : op == SUM ? 0 : op == MAX ? i32.MIN_VALUE : i32.MAX_VALUE;
    let column: usize = 0;
    for (; op != SUM && column + 16 <= stride; column += 16) {
      let all = i32x4.splat(none);
      for (let k = first; k < end; k++) {
        const value = v128.load(x + at(neighbours, k) * stride + column);
        all = op == MAX ? i32x4.max_s(all, value) : i32x4.min_s(all, value);
      }
      v128.store(out + column, all);
    }
    for (; column < stride; column += 4) {
      let all = <i64>none;
      for (let k = first; k < end; k++) {
        const value = <i64>load<i32>(x + at(neighbours, k) * stride + column);
        all = op == SUM ? all + value : op == MAX ? max(all, value) : min(all, value);
      }
      if (all != <i64>(<i32>all)) return <i32>row;
      store<i32>(out + column, <i32>all);
    }
  }
  return -1;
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
