// The hot loops, in AssemblyScript. They work on finite float64 values in memory that the caller lays out;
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

/** Writes the eight dot products of `count` values with a `count` × 8 matrix of signs to `out`. */
export function project(values: usize, count: i32, signs: usize, out: usize): void {
  let s0 = f64x2.splat(0);
  let s1 = s0;
  let s2 = s0;
  let s3 = s0;
  for (let i: usize = 0; i < <usize>count; i++) {
    const x = v128.load64_splat(values + (i << 3));
    const row = signs + (i << 6);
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
