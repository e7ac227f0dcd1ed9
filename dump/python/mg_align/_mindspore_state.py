"""Reads what a MindSpore object has stored, without running any of the user's properties or methods."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import mindspore

CELL_TABLES = ("_params", "_cells", "_params_list", "_tensor_list", "_buffers")
"""A cell keeps its parameters and cells in these, and not among its attributes."""


def stored(owner: Any, name: str, default: Any = None) -> Any:
    attributes = getattr(owner, "__dict__", {})
    tables = (attributes, *(attributes.get(table) or {} for table in CELL_TABLES))
    return next((table[name] for table in tables if name in table), default)


def number(value: Any) -> Any:
    """A one-element tensor as a Python number; anything else as it is."""
    return value.asnumpy().item() if isinstance(value, mindspore.Tensor) and value.size == 1 else value


def is_stock(definition: Any) -> bool:
    """Whether a class or a function is MindSpore's own."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] == "mindspore"


def is_optimizer(cell: Any) -> bool:
    return _is_optimizer_class(type(cell))  # type: ignore[arg-type]


@lru_cache(maxsize=4096)
def _is_optimizer_class(kind: type) -> bool:
    return any(base.__name__ == "Optimizer" for base in kind.__mro__)
