"""Statistics, sketch and sample of an array, as docs/run-format.md defines them; the twin of fingerprint.ts.

All of it is computed by NumPy in float64, out of the reach of autocast and TF32, a block at a time.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.generic]
Floats = NDArray[np.float64]

SAMPLE_SIZE = 128
MAX_WIDTH = 4096
BLOCK = 1 << 15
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


def _norm(values: Floats, peak: float) -> float:
    if 1e-120 < peak < 1e120 or peak == 0:
        return math.sqrt(values @ values)
    return peak * _norm(values / peak, 1.0)


def fingerprint(array: Array) -> Fingerprint:
    flat = array.reshape(-1)
    width = 1
    while width * width < flat.size and width < MAX_WIDTH:
        width *= 2
    projected = np.empty((-(-flat.size // width), 8))
    buffer = np.empty(min(BLOCK, len(projected) * width))
    high, low, total, l2 = -math.inf, math.inf, 0.0, 0.0
    nan = posinf = neginf = 0
    with np.errstate(all="ignore"):
        for start in range(0, flat.size, BLOCK):
            count = min(BLOCK, flat.size - start)
            rows = -(-count // width)
            block = buffer[: rows * width]
            block[:count] = flat[start : start + count]
            block[count:] = 0
            values = block[:count]
            top, bottom = float(values.max()), float(values.min())
            if not (math.isfinite(top) and math.isfinite(bottom)):
                nan += int(np.isnan(values).sum())
                posinf += int(np.isposinf(values).sum())
                neginf += int(np.isneginf(values).sum())
                values = values[np.isfinite(values)]
                block[~np.isfinite(block)] = 0
                top, bottom = float(values.max(initial=-math.inf)), float(values.min(initial=math.inf))
            high, low = max(high, top), min(low, bottom)
            total += float(values.sum())
            l2 = math.hypot(l2, _norm(values, max(top, -bottom, 0.0)))
            projected[start // width :][:rows] = block.reshape(rows, width) @ _signs(width, COLUMNS)
        sketch = (_signs(len(projected), ROWS).T @ projected).reshape(-1)
    finite = flat.size - nan - posinf - neginf
    high, low, mean = (high, low, total / finite) if finite else (math.nan, math.nan, math.nan)
    return Fingerprint(high, low, mean, l2, nan, posinf, neginf, sketch, sample(array))
