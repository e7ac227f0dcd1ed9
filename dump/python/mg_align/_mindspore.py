"""What MindSpore's cells, tensors, optimizers and autograd nodes hold."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import mindspore
import numpy as np
from mindspore import nn
from mindspore.nn.cell import _pynative_executor

from ._fingerprint import Array
from ._framework import Edge, Framework, ParameterGroup, plain_settings
from ._taps import LEAF_SEQUENCE

WRAPPERS = {"_OutputTo16": "_backbone", "_OutputTo32": "_backbone"}
FROZEN_WEIGHT = re.compile(r"weight|bias|gamma|beta|embedding_table|^w$")
"""MindSpore keeps running statistics as parameters that are not trained; these names are frozen weights instead."""
OPTIMIZER_SETTINGS = ("beta1", "beta2", "eps", "momentum", "dampening", "nesterov", "use_nesterov", "decay", "epsilon")


class MindSpore(Framework):
    name = package = "mindspore"
    version = str(mindspore.__version__)
    folder = os.path.dirname(mindspore.__file__) + os.sep
    layer_type = nn.Cell
    tensor_type = mindspore.Tensor

    def __init__(self) -> None:
        self._common = frozenset(vars(nn.Cell())) - {"training"}

    def read(self, tensor: Any) -> tuple[Array, str]:
        if isinstance(tensor, np.ndarray):  # a sum over micro-batches
            return tensor, tensor.dtype.name
        dtype = str(tensor.dtype).lower()
        values = tensor.asnumpy()
        return (values.astype(np.float32) if dtype == "bfloat16" else values), dtype

    def is_float(self, tensor: Any) -> bool:
        return "float" in str(tensor.dtype).lower()

    def tensor_like(self, values: Array, like: Any) -> Any:
        return mindspore.Tensor(values, like.dtype)

    def assign(self, tensor: Any, values: Array) -> None:
        given = self.tensor_like(values.reshape(tensor.shape), tensor)
        (tensor.set_data if isinstance(tensor, mindspore.Parameter) else tensor.assign_value)(given)

    def detached(self, tensor: Any) -> Any:
        return mindspore.ops.stop_gradient(tensor)

    def children(self, layer: Any) -> Iterable[tuple[str, Any]]:
        return ((name, child) for name, child in layer._cells.items() if child is not None and not is_optimizer(child))

    def _state(self, layer: Any, trained: bool) -> dict[str, Any]:
        state = {name: value for name, value in layer._params.items() if value is not None}
        for name, values in layer._params_list.items():
            state.update((f"{name}.{index}", value) for index, value in enumerate(values))
        if isinstance(layer, (nn.RNN, nn.LSTM, nn.GRU)):
            state = {value.name.rpartition(".")[2]: value for value in state.values()}
        return {
            name: value
            for name, value in state.items()
            if trained == bool(value.requires_grad or FROZEN_WEIGHT.search(name))
        }

    def parameters(self, layer: Any) -> dict[str, Any]:
        return self._state(layer, trained=True)

    def buffers(self, layer: Any) -> dict[str, Any]:
        registered = {name: value for name, value in getattr(layer, "_buffers", {}).items() if value is not None}
        return {**self._state(layer, trained=False), **registered}

    def wrapped(self, layer: Any) -> Any:
        return layer._cells.get(WRAPPERS.get(type(layer).__name__))

    def differentiates(self, layer: Any) -> bool:
        return bool(layer.requires_grad or _pynative_executor.requires_grad())

    def edges(self, tensor: Any) -> list[Edge]:
        node = getattr(tensor, "_grad_node", None) if getattr(tensor, "_requires_grad", False) else None
        return [(node, tensor._output_index)] if hasattr(node, "register_prehook") else []

    def node_key(self, node: Any) -> Any:
        sequence = node._sequence_nr()
        return sequence, node.name() if sequence == LEAF_SEQUENCE else None

    def norms(self, tensors: Sequence[Any]) -> list[float]:
        flats = (self.read(tensor)[0].reshape(-1) for tensor in tensors)
        return [float(np.linalg.norm(flat.astype(np.result_type(flat, np.float32), copy=False))) for flat in flats]

    def rank(self) -> tuple[int, int] | None:
        group = mindspore.communication
        return (int(group.get_rank()), int(group.get_group_size())) if group.GlobalComm.INITED else None

    def settings(self, layer: Any) -> dict[str, Any]:
        settings = plain_settings({name: value for name, value in vars(layer).items() if name not in self._common})
        if "moving_mean" in layer._params and "BatchNorm" in type(layer).__name__ and "momentum" in settings:
            settings["momentum"] = round(1 - settings["momentum"], 12)  # the cell keeps 1 - what it was given
        return settings


def is_optimizer(cell: Any) -> bool:
    return _is_optimizer_class(type(cell))  # type: ignore[arg-type]


@lru_cache(maxsize=4096)
def _is_optimizer_class(kind: type) -> bool:
    return any(base.__name__ == "Optimizer" for base in kind.__mro__)


def number(value: Any) -> Any:
    """A one-element tensor as a Python number; anything else as it is."""
    return value.asnumpy().item() if isinstance(value, mindspore.Tensor) and value.size == 1 else value


def parameter_groups(optimizer: Any) -> list[ParameterGroup]:
    """The optimizer's settings for its coming step."""
    if hasattr(optimizer, "param_groups"):
        return [
            ParameterGroup(group["params"], plain_settings({name: number(value) for name, value in group.items()}))
            for group in optimizer.param_groups
        ]
    given = {**vars(optimizer), **optimizer._params, **getattr(optimizer, "init_args", {})}
    shared = plain_settings({name: number(given[name]) for name in OPTIMIZER_SETTINGS if name in given})
    parameters = optimizer.parameters

    def each(value: Any) -> list[Any]:
        values = value if isinstance(value, (tuple, list)) else [value] * len(parameters)
        numbers = {key: number(one) for key, one in {id(one): one for one in values}.items()}
        return [numbers[id(one)] for one in values]

    decays = [rate if on else 0.0 for rate, on in zip(each(optimizer.get_weight_decay()), optimizer.decay_flags)]
    groups: dict[tuple[Any, Any], ParameterGroup] = {}
    for parameter, rate, decay in zip(parameters, each(optimizer.get_lr()), decays):
        settings = plain_settings({**shared, "lr": rate, "weight_decay": decay})
        groups.setdefault((rate, decay), ParameterGroup([], settings)).parameters.append(parameter)
    return list(groups.values())
