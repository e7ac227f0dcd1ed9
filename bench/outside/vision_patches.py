"""Ways to change a built MindSpore model, for mending a published port and for planting faults.

Most return a function of the Port. `path` is a cell's name in the model, and a `pattern` matches whole names.
"""

import functools
import re
import types

import numpy as np
from mindspore import nn


def cell_at(model, path):
    return dict(model.cells_and_names())[path]


def put(model, path, cell):
    parent_path, _, name = path.rpartition(".")
    parent = cell_at(model, parent_path)
    if isinstance(parent, (nn.SequentialCell, nn.CellList)):
        parent[list(parent.name_cells()).index(name)] = cell
    else:
        setattr(parent, name, cell)


def rebuild(model, pattern, make):
    """Replaces each cell that matches by make(cell)."""
    chosen = [(path, cell) for path, cell in model.cells_and_names() if re.fullmatch(pattern, path)]
    if not chosen:
        raise ValueError(f"no cell matches {pattern}")
    for path, cell in chosen:
        put(model, path, make(cell))


def rebuild_all(model, kind, make):
    for path, cell in list(model.cells_and_names()):
        if isinstance(cell, kind):
            put(model, path, make(cell))


def conv_like(old, **changes):
    names = ("in_channels", "out_channels", "kernel_size", "stride", "pad_mode", "padding", "group", "has_bias")
    return nn.Conv2d(**{**{name: getattr(old, name) for name in names}, **changes})


def pad_evenly(model):
    """With a stride of 2, "same" pads less before than after, and PyTorch pads both sides alike."""

    def padded(old):
        uneven = old.pad_mode == "same" and old.stride[0] > 1
        return conv_like(old, pad_mode="pad", padding=old.kernel_size[0] // 2) if uneven else old

    rebuild_all(model, nn.Conv2d, padded)


def padded_max_pool(_=None):
    return nn.MaxPool2d(3, 2, pad_mode="pad", padding=1)


def exact_gelu(model):
    """MindSpore's GELU is the tanh form unless told otherwise."""
    rebuild_all(model, nn.GELU, lambda _: nn.GELU(approximate=False))


def layer_norm_epsilon(model, epsilon):
    rebuild_all(model, nn.LayerNorm, lambda old: nn.LayerNorm(old.normalized_shape, epsilon=epsilon))


def replaced(pattern, make):
    return lambda port: rebuild(port.model, pattern, make)


def all_replaced(kind, make):
    return lambda port: rebuild_all(port.model, kind, make)


def reconfigured_conv(pattern, **changes):
    return replaced(pattern, functools.partial(conv_like, **changes))


def batch_norm(**settings):
    return lambda old: nn.BatchNorm2d(old.num_features, **settings)


def with_attribute(path, name, value):
    return lambda port: setattr(cell_at(port.model, path), name, value)


def rewritten(path, construct):
    """Gives one cell other code."""

    def plant(port):
        cell = cell_at(port.model, path)
        cell.construct = types.MethodType(construct, cell)

    return plant


def converted(name, change):
    def plant(port):
        port.weights[name] = change(port.weights[name])

    return plant


def unloaded(*names):
    def plant(port):
        for name in names:
            del port.weights[name]

    return plant


def swapped(one, other):
    def plant(port):
        port.weights[one], port.weights[other] = port.weights[other], port.weights[one]

    return plant


def trained_with(**changes):
    return lambda port: port.training.update(changes)


def preprocessed(change):
    return trained_with(batch=lambda batch: {**batch, "images": np.float32(change(batch["images"]))})
