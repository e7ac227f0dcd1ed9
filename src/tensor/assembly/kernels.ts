// The hot loops, in AssemblyScript. They work on finite values in memory that the caller lays out;
// NaN, Inf and extreme magnitudes are the caller's job.

function total(lanes: v128): f64 {
  return f64x2.extract_lane(lanes, 0) + f64x2.extract_lane(lanes, 1);
}

function largest(lanes: v128): f64 {
  return max(f64x2.extract_lane(lanes, 0), f64x2.extract_lane(lanes, 1));
}

/** Converts `count` float32 values, rounded up to an even number, to float64. */
export function widen(from: usize, to: usize, count: i32): void {
  for (let i: usize = 0; i < <usize>count; i += 2) {
    v128.store(to + (i << 3), f64x2.promote_low_f32x4(v128.load64_zero(from + (i << 2))));
  }
}

/** Writes min, max, sum and sum of squares of `count` (at least 1) values to `out`. */
export function summarise(values: usize, count: i32, out: usize): void {
  const end = values + ((<usize>(count & ~1)) << 3);
  const last = load<f64>(values + ((<usize>(count - 1)) << 3));
  const odd: f64 = count & 1 ? last : 0;
  let low = f64x2.splat(last);
  let high = low;
  let sum = f64x2.splat(0);
  let squares = sum;
  for (let at = values; at < end; at += 16) {
    const x = v128.load(at);
    low = f64x2.pmin(low, x);
    high = f64x2.pmax(high, x);
    sum = f64x2.add(sum, x);
    squares = f64x2.add(squares, f64x2.mul(x, x));
  }
  store<f64>(out, -largest(f64x2.neg(low)));
  store<f64>(out, largest(high), 8);
  store<f64>(out, total(sum) + odd, 16);
  store<f64>(out, total(squares) + odd * odd, 24);
}

/**
 * Writes the eight dot products of `count` values with a `count` × 8 matrix of signs to `out`. For each value, a byte
 * of `patterns` names its row of `signs`.
 */
export function project(values: usize, count: i32, patterns: usize, signs: usize, out: usize): void {
  let s0 = f64x2.splat(0);
  let s1 = s0;
  let s2 = s0;
  let s3 = s0;
  for (let i: usize = 0; i < <usize>count; i++) {
    const x = v128.load64_splat(values + (i << 3));
    const row = signs + ((<usize>load<u8>(patterns + i)) << 6);
    s0 = f64x2.add(s0, f64x2.mul(x, v128.load(row)));
    s1 = f64x2.add(s1, f64x2.mul(x, v128.load(row, 16)));
    s2 = f64x2.add(s2, f64x2.mul(x, v128.load(row, 32)));
    s3 = f64x2.add(s3, f64x2.mul(x, v128.load(row, 48)));
  }
  v128.store(out, s0);
  v128.store(out, s1, 16);
  v128.store(out, s2, 32);
  v128.store(out, s3, 48);
}

/** The same for many values. It first adds up those of each pattern, in `groups`, which has room for 256 sums and bytes. */
export function projectInGroups(
  values: usize,
  count: i32,
  patterns: usize,
  signs: usize,
  groups: usize,
  out: usize,
): void {
  memory.fill(groups, 0, 256 << 3);
  for (let i: usize = 0; i < <usize>count; i++) {
    const group = groups + ((<usize>load<u8>(patterns + i)) << 3);
    store<f64>(group, load<f64>(group) + load<f64>(values + (i << 3)));
  }
  const everyPattern = groups + (256 << 3);
  for (let pattern: usize = 0; pattern < 256; pattern++) store<u8>(everyPattern + pattern, <u8>pattern);
  project(groups, 256, everyPattern, signs, out);
}

/**
 * For an even `count` of pairs, writes to `out`: Σ(a−b)², Σab, max |a−b|, max |a−b|/|a| where a ≠ 0, and the numbers
 * of pairs with |a−b| above `near`·|a| and above `far`·|a|.
 */
export function differ(a: usize, b: usize, count: i32, near: f64, far: f64, out: usize): void {
  const zero = f64x2.splat(0);
  const nearLanes = f64x2.splat(near);
  const farLanes = f64x2.splat(far);
  let squares = zero;
  let dot = zero;
  let maxAbsolute = zero;
  let maxRelative = zero;
  let beyondNear = i64x2.splat(0);
  let beyondFar = beyondNear;
  for (let at: usize = 0; at < (<usize>count) << 3; at += 16) {
    const x = v128.load(a + at);
    const y = v128.load(b + at);
    const gap = f64x2.abs(f64x2.sub(x, y));
    const size = f64x2.abs(x);
    squares = f64x2.add(squares, f64x2.mul(gap, gap));
    dot = f64x2.add(dot, f64x2.mul(x, y));
    maxAbsolute = f64x2.pmax(maxAbsolute, gap);
    maxRelative = f64x2.pmax(maxRelative, v128.and(f64x2.div(gap, size), f64x2.gt(size, zero)));
    beyondNear = i64x2.sub(beyondNear, f64x2.gt(gap, f64x2.mul(size, nearLanes)));
    beyondFar = i64x2.sub(beyondFar, f64x2.gt(gap, f64x2.mul(size, farLanes)));
  }
  store<f64>(out, total(squares));
  store<f64>(out, total(dot), 8);
  store<f64>(out, largest(maxAbsolute), 16);
  store<f64>(out, largest(maxRelative), 24);
  store<f64>(out, <f64>(i64x2.extract_lane(beyondNear, 0) + i64x2.extract_lane(beyondNear, 1)), 32);
  store<f64>(out, <f64>(i64x2.extract_lane(beyondFar, 0) + i64x2.extract_lane(beyondFar, 1)), 40);
}

/** For an even `count` of float32 pairs, writes to `out`: Σa, Σa², Σb, Σb², Σ(a−b)² and Σab, all taken in float64. */
export function sumPairs32(a: usize, b: usize, count: i32, out: usize): void {
  let sumA = f64x2.splat(0);
  let squaresA = sumA;
  let sumB = sumA;
  let squaresB = sumA;
  let squares = sumA;
  let dot = sumA;
  for (let at: usize = 0; at < (<usize>count) << 2; at += 8) {
    const x = f64x2.promote_low_f32x4(v128.load64_zero(a + at));
    const y = f64x2.promote_low_f32x4(v128.load64_zero(b + at));
    const gap = f64x2.sub(x, y);
    sumA = f64x2.add(sumA, x);
    squaresA = f64x2.add(squaresA, f64x2.mul(x, x));
    sumB = f64x2.add(sumB, y);
    squaresB = f64x2.add(squaresB, f64x2.mul(y, y));
    squares = f64x2.add(squares, f64x2.mul(gap, gap));
    dot = f64x2.add(dot, f64x2.mul(x, y));
  }
  store<f64>(out, total(sumA));
  store<f64>(out, total(squaresA), 8);
  store<f64>(out, total(sumB), 16);
  store<f64>(out, total(squaresB), 24);
  store<f64>(out, total(squares), 32);
  store<f64>(out, total(dot), 40);
}

function upperHalf(lanes: v128): v128 {
  return i64x2.shuffle(lanes, lanes, 1, 1);
}

function largest32(lanes: v128): f64 {
  return largest(f64x2.promote_low_f32x4(f32x4.pmax(lanes, upperHalf(lanes))));
}

function total32(counts: v128): f64 {
  return total(f64x2.convert_low_i32x4_s(i32x4.add(counts, upperHalf(counts))));
}

/**
 * For a `count` of float32 pairs that is a multiple of 4, writes to `out`: the min and max of a and of b, and the last
 * four results of `differ`. All are taken in float32.
 */
export function boundPairs32(a: usize, b: usize, count: i32, near: f32, far: f32, out: usize): void {
  const zero = f32x4.splat(0);
  const nearLanes = f32x4.splat(near);
  const farLanes = f32x4.splat(far);
  let lowA = v128.load(a);
  let highA = lowA;
  let lowB = v128.load(b);
  let highB = lowB;
  let maxAbsolute = zero;
  let maxRelative = zero;
  let beyondNear = i32x4.splat(0);
  let beyondFar = beyondNear;
  for (let at: usize = 0; at < (<usize>count) << 2; at += 16) {
    const x = v128.load(a + at);
    const y = v128.load(b + at);
    lowA = f32x4.pmin(lowA, x);
    highA = f32x4.pmax(highA, x);
    lowB = f32x4.pmin(lowB, y);
    highB = f32x4.pmax(highB, y);
    const gap = f32x4.abs(f32x4.sub(x, y));
    const size = f32x4.abs(x);
    const relative = f32x4.div(gap, size);
    maxAbsolute = f32x4.pmax(maxAbsolute, gap);
    maxRelative = f32x4.pmax(maxRelative, v128.and(relative, f32x4.gt(size, zero)));
    beyondNear = i32x4.sub(beyondNear, f32x4.gt(relative, nearLanes));
    beyondFar = i32x4.sub(beyondFar, f32x4.gt(relative, farLanes));
  }
  store<f64>(out, -largest32(f32x4.neg(lowA)));
  store<f64>(out, largest32(highA), 8);
  store<f64>(out, -largest32(f32x4.neg(lowB)), 16);
  store<f64>(out, largest32(highB), 24);
  store<f64>(out, largest32(maxAbsolute), 32);
  store<f64>(out, largest32(maxRelative), 40);
  store<f64>(out, total32(beyondNear), 48);
  store<f64>(out, total32(beyondFar), 56);
}
