"""Takes the fingerprint of a tensor, once however many layers it passes between."""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ._fingerprint import Array, Fingerprint, Place, fingerprint, sample
from ._framework import Framework

MAX_NESTING = 6
MAX_TENSORS = 256
"""Per input or output of one call."""


class Capture(NamedTuple):
    id: int
    dtype: str
    shape: tuple[int, ...]
    fingerprint: Fingerprint
    place: Place | None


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
        self._seen: dict[int, tuple[weakref.ref[Any], int, Capture, Array]] = {}

    def array(
        self, values: Array, dtype: str, is_state: bool = False, place: Place | None = None, quick: bool = False
    ) -> Capture:
        """`is_state`: a replay needs it."""
        capture = Capture(next(self._ids), dtype, values.shape, fingerprint(values, place, quick), place)
        self._keep(capture.id, values, is_state)
        return capture

    def _known(self, tensor: Any, values: Array) -> Capture | None:
        if id(tensor) not in self._seen:
            return None
        reference, version, capture, sampled = self._seen[id(tensor)]
        if reference() is not tensor or version != _version(tensor):
            return None
        # Not every in-place change moves the version, so the sample is checked as well.
        unchanged = capture.shape == values.shape and np.array_equal(sampled, sample(values), equal_nan=True)
        return capture if unchanged else None

    def _remember(self, tensor: Any, values: Array, capture: Capture) -> Capture:
        self._seen[id(tensor)] = (weakref.ref(tensor), _version(tensor), capture, sample(values))
        return capture

    def gradient(self, tensor: Any, values: Array, dtype: str, place: Place | None) -> Capture:
        """What leaves one layer is often what enters the next. It gets a number of its own, but is read only once."""
        known = self._known(tensor, values)
        if known is None:
            return self._remember(tensor, values, self.array(values, dtype, place=place, quick=True))
        capture = known._replace(id=next(self._ids))
        self._keep(capture.id, values, False)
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
        return self._known(tensor, values) or self._remember(
            tensor, values, self.array(values, dtype, is_state, framework.place(tensor), not is_state)
        )

    def forget(self) -> None:
        self._seen.clear()
