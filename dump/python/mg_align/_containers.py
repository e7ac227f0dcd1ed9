"""Looks into the objects that hold tensors, and copies them with other contents.

Both work on an object's own storage. Its methods and its constructor may be the user's, and may have effects.
"""

from __future__ import annotations

import dataclasses
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

GRAPH_STORES = ("_store", "_global_store", "_node_store_dict", "_edge_store_dict")
"""The attributes in which PyTorch Geometric's Data, HeteroData and Batch keep their tensors."""


class Part(NamedTuple):
    key: Any
    """An index, a key or the name of an attribute."""
    value: Any
    is_storage: bool = False
    """Whether it is only the place where the object keeps its contents, and so no part of their paths."""


def is_graph(item: Any) -> bool:
    return any(kind.__name__ == "BaseData" and "torch_geometric" in kind.__module__ for kind in type(item).__mro__)


def _attributes(item: Any) -> dict[str, Any]:
    return vars(item) if type(item).__dictoffset__ else {}


def _storage_of(mapping: Any) -> str | None:
    """The attribute that holds the entries of a mapping that is no dict, such as a tokenizer's BatchEncoding."""
    dicts = {name: value for name, value in _attributes(mapping).items() if isinstance(value, dict)}
    return max(dicts, key=lambda name: dict.__len__(dicts[name]), default=None)


def parts_of(item: Any) -> Iterable[Part]:
    """Nothing, for an object that is no container."""
    if item is None or isinstance(item, (int, float, str, type)):
        return ()
    if isinstance(item, dict):
        entries = OrderedDict.items(item) if isinstance(item, OrderedDict) else dict.items(item)
        return (Part(*entry) for entry in entries)
    if isinstance(item, (tuple, list)):
        values = tuple.__iter__(item) if isinstance(item, tuple) else list.__iter__(item)
        return (Part(*entry) for entry in enumerate(values))
    if is_graph(item):
        return (Part(name, value, True) for name, value in vars(item).items() if name in GRAPH_STORES)
    if dataclasses.is_dataclass(item):
        return (Part(field.name, getattr(item, field.name, None)) for field in dataclasses.fields(item))
    if isinstance(item, SimpleNamespace):
        return (Part(*entry) for entry in vars(item).items())
    if isinstance(item, Mapping):
        name = _storage_of(item)
        return [Part(name, vars(item)[name], True)] if name else (Part(*entry) for entry in item.items())
    return ()


def with_parts(item: Any, changes: dict[Any, Any]) -> Any:
    """A shallow copy of `item` that has other values under some of the keys that `parts_of` gave."""
    kind: Any = type(item)
    if isinstance(item, (tuple, list)):
        values = [changes.get(part.key, part.value) for part in parts_of(item)]
        if hasattr(kind, "n_sequence_fields"):  # a named tuple written in C, such as the result of torch.max
            return kind(values)
        copy = tuple.__new__(kind, values) if isinstance(item, tuple) else list.__new__(kind)
        if isinstance(copy, list):
            list.extend(copy, values)
        _attributes(copy).update(_attributes(item))
        return copy
    if isinstance(item, dict):
        return _dict_with(item, changes)
    if isinstance(item, Mapping) and not dataclasses.is_dataclass(item) and _storage_of(item) is None:
        return {**item, **changes}
    copy = (SimpleNamespace if isinstance(item, SimpleNamespace) else object).__new__(kind)
    _attributes(copy).update(_attributes(item))
    in_slots = () if _attributes(item) else parts_of(item)
    for name, value in {**{part.key: part.value for part in in_slots}, **changes}.items():
        object.__setattr__(copy, name, value)
    return copy


def _dict_with(item: dict[Any, Any], changes: dict[Any, Any]) -> Any:
    base: Any = OrderedDict if isinstance(item, OrderedDict) else dict
    copy = base.__new__(type(item))
    for key, value, _ in parts_of(item):
        base.__setitem__(copy, key, changes.get(key, value))
    if isinstance(item, defaultdict):
        copy.default_factory = item.default_factory
    # Some dicts have each entry as an attribute too.
    _attributes(copy).update({name: changes.get(name, value) for name, value in _attributes(item).items()})
    return copy
