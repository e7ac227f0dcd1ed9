"""Takes the fingerprint of a tensor, once however many layers it passes between."""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ._fingerprint import Array, Fingerprint, fingerprint, sample
from ._framework import Framework

MAX_NESTING = 6
MAX_TENSORS = 256
"""Per input or output of one call."""


class Capture(NamedTuple):
    id: int
    dtype: str
    shape: tuple[int, ...]
    fingerprint: Fingerprint


class Row(NamedTuple):
    kind: str
    slot: str
    capture: Capture


def tensors_in(value: Any, framework: Framework) -> list[tuple[str, Any]]:
    """The tensors in nested tuples, lists, dicts and dataclasses, each with its path."""

    def walk(item: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
        parts: Any = ()
        if isinstance(item, framework.tensor_type):
            yield ".".join(path) or "0", item
        elif isinstance(item, Mapping):
            parts = item.items()
        elif isinstance(item, (tuple, list)):
            parts = enumerate(item)
        elif dataclasses.is_dataclass(item):
            parts = ((field.name, getattr(item, field.name, None)) for field in dataclasses.fields(item))
        if len(path) < MAX_NESTING:
            for key, part in itertools.islice(parts, MAX_TENSORS):
                yield from walk(part, (*path, str(key)))

    return list(itertools.islice(walk(value, ()), MAX_TENSORS))


def replaced(value: Any, framework: Framework, change: Callable[[Any], Any], depth: int = 0) -> Any:
    """The same tuples, lists and dicts with each tensor changed, in the order of `tensors_in`."""
    if isinstance(value, framework.tensor_type):
        return change(value)
    if depth < MAX_NESTING and type(value) is dict:
        return {key: replaced(part, framework, change, depth + 1) for key, part in value.items()}
    if depth < MAX_NESTING and type(value) in (tuple, list):
        return type(value)(replaced(part, framework, change, depth + 1) for part in value)
    return value


def _version(tensor: Any) -> int:
    try:
        return int(tensor._version)
    except (AttributeError, RuntimeError):  # tensors made in inference mode have no counter
        return -1


class Capturer:
    def __init__(self, keep: Callable[[int, Array, bool], None], note: Callable[[str, str], None]) -> None:
        self._keep = keep
        self._note = note
        self._ids = itertools.count(1)
        self._seen: dict[int, tuple[weakref.ref[Any], int, Capture]] = {}

    def array(self, values: Array, dtype: str, is_state: bool = False) -> Capture:
        """`is_state`: a replay needs it."""
        capture = Capture(next(self._ids), dtype, values.shape, fingerprint(values))
        self._keep(capture.id, values, is_state)
        return capture

    def read(self, tensor: Any, framework: Framework) -> tuple[Array, str] | None:
        """None, with a note, for a tensor that has no plain values (complex, nested, quantised, on no device)."""
        try:
            values, dtype = framework.read(tensor)
            if values.dtype.kind not in "biuf":
                raise TypeError(f"their dtype is {dtype}")
        except Exception as error:
            self._note("unreadable", f"some tensors were left out: {str(error).partition(chr(10))[0]}")
            return None
        return values, dtype

    def tensor(self, tensor: Any, framework: Framework, is_state: bool = False) -> Capture | None:
        read = self.read(tensor, framework)
        if read is None:
            return None
        values, dtype = read
        if seen := self._seen.get(id(tensor)):
            reference, version, capture = seen
            # Not every in-place change moves the version, so the sample is checked as well.
            unchanged = reference() is tensor and version == _version(tensor) and capture.shape == values.shape
            if unchanged and np.array_equal(capture.fingerprint.sample, sample(values), equal_nan=True):
                return capture
        capture = self.array(values, dtype, is_state)
        self._seen[id(tensor)] = (weakref.ref(tensor), _version(tensor), capture)
        return capture

    def forget(self) -> None:
        self._seen.clear()
