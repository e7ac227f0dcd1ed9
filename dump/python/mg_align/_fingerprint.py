"""Statistics, sketch and sample of an array, as docs/run-format.md defines them; the twin of fingerprint.ts.

All of it is computed by NumPy, out of the reach of autocast and TF32, a block at a time. Threads do not pay: the
blocks that fit the cache are too short for them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.generic]
Floats = NDArray[np.float64]

SAMPLE_SIZE = 128
MAX_WIDTH = 4096
BLOCK = 1 << 15
QUICK_BLOCK = 1 << 17
QUICK_TERMS = 256
"""The longest sum of a sketch in float32, which keeps its rounding near 1e-7."""
ROWS, COLUMNS, SAMPLE = 1, 2, 3


class Fingerprint(NamedTuple):
    max: float
    min: float
    mean: float
    l2: float
    nan: int
    posinf: int
    neginf: int
    sketch: Floats
    sample: Floats


def _hash(count: int, stream: int) -> NDArray[np.uint32]:
    x = np.arange(count, dtype=np.uint32) * np.uint32(4) + np.uint32(stream)
    x = (x ^ (x >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return np.asarray(x ^ (x >> np.uint32(16)), dtype=np.uint32)


@lru_cache(maxsize=64)
def _signs(count: int, stream: int) -> Floats:
    bits = (_hash(count, stream)[:, None] >> np.arange(8, dtype=np.uint32)) & np.uint32(1)
    return np.where(bits, -1.0, 1.0)


@lru_cache(maxsize=1024)
def sample_positions(count: int) -> NDArray[np.int64]:
    if count <= SAMPLE_SIZE:
        return np.arange(count, dtype=np.int64)
    side = math.isqrt(count)
    stretches = SAMPLE_SIZE // 2 if side * side == count else SAMPLE_SIZE
    bounds = np.arange(stretches + 1, dtype=np.int64) * count // stretches
    positions: NDArray[np.int64] = bounds[:-1] + _hash(stretches, SAMPLE).astype(np.int64) % np.diff(bounds)
    if stretches == SAMPLE_SIZE:
        return positions
    return np.concatenate([positions, positions % side * side + positions // side])


def sample(array: Array) -> Floats:
    return np.asarray(array.flat[sample_positions(array.size)], dtype=np.float64)


class Place(NamedTuple):
    """Where a shard lies in a tensor that is spread over ranks."""

    shape: tuple[int, ...]
    corner: tuple[int, ...]
    """For a shard of one axis, its start among the elements."""


@lru_cache(maxsize=32)
def _factors(width: int, dtype: str) -> tuple[Any, Any]:
    """V, and a column of ones."""
    return _signs(width, COLUMNS).astype(dtype), np.ones((width, 1), dtype)


class _Totals:
    """Of the finite values so far."""

    def __init__(self) -> None:
        self.high, self.low, self.sum, self.l2 = -math.inf, math.inf, 0.0, 0.0
        self.counts = [0, 0, 0]
        """NaN, +Inf and -Inf."""

    def _add(self, rows: Any, high: float, low: float, scale: float = 1.0) -> None:
        scaled = rows if scale == 1 else rows / scale
        # Row by row, as BLAS would wake its own threads for one long product, which takes longer than the product.
        self.l2 = math.hypot(self.l2, scale * math.sqrt((scaled[:, None] @ scaled[:, :, None]).sum(dtype=np.float64)))
        self.sum += float((rows[:, None] @ _factors(rows.shape[1], rows.dtype.char)[1]).sum(dtype=np.float64))
        self.high, self.low = max(self.high, high), min(self.low, low)

    def add(self, values: Array, lead: int, width: int) -> Any:
        """Returns XV for the rows that hold `values` after `lead` zeros."""
        rows = np.empty(-(-(lead + values.size) // width) * width)
        own = rows[lead : lead + values.size]
        rows[:lead], own[:], rows[lead + values.size :] = 0, values, 0
        high, low = float(own.max()), float(own.min())
        if not (math.isfinite(high) and math.isfinite(low)):
            odd = (np.isnan(own), own == math.inf, own == -math.inf)
            self.counts = [count + int(mask.sum()) for count, mask in zip(self.counts, odd)]
            finite = own[np.isfinite(own)]
            high, low = float(finite.max(initial=-math.inf)), float(finite.min(initial=math.inf))
            own[~np.isfinite(own)] = 0
        peak = max(high, -low, 0.0)
        self._add(rows.reshape(-1, width), high, low, 1.0 if 1e-120 < peak < 1e120 or peak == 0 else peak)
        return rows.reshape(-1, width) @ _signs(width, COLUMNS)

    def add_quickly(self, rows: Any) -> Any:
        """The same for whole rows, without leaving float32. None, with nothing added, if squares do not fit it."""
        high, low = float(rows.max()), float(rows.min())
        if not (1e-12 < max(high, -low) < 1e12 or high == low == 0):
            return None
        self._add(rows, high, low)
        signs = _factors(rows.shape[1], "f")[0].reshape(-1, QUICK_TERMS, 8)
        return (rows.reshape(len(rows), -1, QUICK_TERMS).swapaxes(0, 1) @ signs).sum(0, dtype=np.float64)


def _scan(flat: Array, start: int, whole: int, quick: bool) -> Fingerprint:
    """`flat` is the elements from `start` on of a tensor with `whole` elements, whose others count as zeros."""
    width = 1
    while width * width < whole and width < MAX_WIDTH:
        width *= 2
    first_row, lead = divmod(start, width)
    quick = quick and flat.dtype == np.float32 and flat.size >= QUICK_BLOCK and not lead
    totals, projected, at = _Totals(), [np.empty((0, 8))], 0
    with np.errstate(all="ignore"):
        while at < flat.size:
            count = min(QUICK_BLOCK, flat.size - at) // width * width if quick else 0
            rows = totals.add_quickly(flat[at : at + count].reshape(-1, width)) if count else None
            if rows is None:
                count = BLOCK - lead
                rows, lead = totals.add(flat[at : at + count], lead, width), 0
            projected.append(rows)
            at += count
        products = np.concatenate(projected)
        sketch = (_signs(first_row + len(products), ROWS)[first_row:].T @ products).reshape(-1)
    finite = flat.size - sum(totals.counts)
    high, low, mean = (totals.high, totals.low, totals.sum / finite) if finite else (math.nan, math.nan, math.nan)
    positions = sample_positions(whole) - start
    held = (positions >= 0) & (positions < flat.size)
    values = np.zeros(len(positions))
    values[held] = flat[positions[held]]
    nan, posinf, neginf = totals.counts
    return Fingerprint(high, low, mean, totals.l2, nan, posinf, neginf, sketch, values)


def fingerprint(array: Array, place: Place | None = None, quick: bool = False) -> Fingerprint:
    """A shard has its own statistics, and its share of the whole tensor's sketch and sample.

    `quick` allows float32 for a large tensor of that type. It is for activations, which have more rounding themselves.
    """
    if place is None:
        return _scan(array.reshape(-1), 0, array.size, quick)
    start, whole = place.corner[0] * math.prod(place.shape[1 : array.ndim]), math.prod(place.shape)
    if array.shape[1:] == place.shape[1 : array.ndim] or not array.size:
        return _scan(array.reshape(-1), start, whole, quick)
    rows = np.zeros((len(array), *place.shape[1:]), array.dtype)
    rows[(slice(None), *(slice(at, at + size) for at, size in zip(place.corner[1:], array.shape[1:])))] = array
    share = _scan(rows.reshape(-1), start, whole, quick)
    return fingerprint(array)._replace(sketch=share.sketch, sample=share.sample)
