"""The same initial weights and batches for every framework. inputs.js gives the same numbers in JavaScript."""

import argparse

import numpy as np


def noise(shape, seed):
    """Values spread evenly around 0 with variance 1, from an integer hash of their position."""
    x = np.arange(int(np.prod(shape)), dtype=np.uint32) + np.uint32(seed * 0x9E3779B9 % 2**32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        x = (x ^ (x >> np.uint32(16))) * np.uint32(multiplier)
    return ((x / 2**32 - 0.5) * 12**0.5).reshape(shape)


def initial_weight(name, shape, seed):
    """`shape` is in PyTorch's order. `name` only tells a bias from a scale."""
    if len(shape) > 1:
        values = noise(shape, seed) / np.sqrt(np.prod(shape[1:]))
    else:
        values = 0.1 * noise(shape, seed) + (0 if name.endswith(("bias", "beta")) else 1)
    return values.astype(np.float32)


def labels(shape, classes, seed):
    return ((noise(shape, seed) / 12**0.5 + 0.5) * classes).astype(np.int32)


def images(step, shape, classes=10):
    return noise(shape, 1000 + step).astype(np.float32), labels(shape[:1], classes, 2000 + step)


def tokens(step, vocabulary, batch=4, length=16):
    text = labels((batch, length + 1), vocabulary, 3000 + step)
    return text[:, :-1].copy(), text[:, 1:].copy()


def arguments(description, faults=(), saves=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--steps", type=int, default=3)
    if faults:
        parser.add_argument("--fault", choices=faults, help="make a common porting mistake")
    if saves:
        parser.add_argument("--save", help="a file for the trained weights")
    return parser.parse_args()
