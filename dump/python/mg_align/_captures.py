"""Takes the fingerprint of a tensor, once however many layers it passes between."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ._containers import is_graph, parts_of, with_parts
from ._fingerprint import Array, Fingerprint, Place, fingerprint, sample
from ._framework import Framework

MAX_NESTING = 8
"""Containers inside containers. A graph object alone takes up to four levels."""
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


class Found(NamedTuple):
    """A tensor inside a container."""

    slot: str
    name: str
    """Like `slot`, but with the fields of named tuples in place of their numbers."""
    tensor: Any
    in_graph: bool


def find_tensors(value: Any, framework: Framework) -> list[Found]:
    """The tensors in nested tuples, lists, mappings, dataclasses and graph objects."""

    def walk(item: Any, slot: tuple[str, ...], name: tuple[str, ...], depth: int, in_graph: bool) -> Iterator[Found]:
        if isinstance(item, framework.tensor_type):
            yield Found(".".join(slot) or "0", ".".join(name) or "0", item, in_graph)
        elif depth < MAX_NESTING:
            fields = getattr(type(item), "_fields", None) if isinstance(item, tuple) else None
            for key, part, is_storage in itertools.islice(parts_of(item), MAX_TENSORS):
                if is_storage:
                    yield from walk(part, slot, name, depth + 1, in_graph or is_graph(item))
                else:
                    field = fields[key] if fields else key
                    yield from walk(part, (*slot, str(key)), (*name, str(field)), depth + 1, in_graph)

    return list(itertools.islice(walk(value, (), (), 0, False), MAX_TENSORS))


def tensors_in(value: Any, framework: Framework) -> list[tuple[str, Any]]:
    """The tensors in a container, each with its path."""
    return [(found.slot, found.tensor) for found in find_tensors(value, framework)]


def replaced(
    value: Any, framework: Framework, change: Callable[[Any], Any], depth: int = 0, graphs_in_place: bool = False
) -> Any:
    """`value` with each tensor changed, in the order of `tensors_in`. Only containers with a change are copied."""
    if isinstance(value, framework.tensor_type):
        return change(value)
    changes = {}
    for key, part, _ in parts_of(value) if depth < MAX_NESTING else ():
        changed = replaced(part, framework, change, depth + 1, graphs_in_place)
        if changed is not part:
            changes[key] = changed
    if changes and graphs_in_place and is_graph(value):
        vars(value).update(changes)
        return value
    return with_parts(value, changes) if changes else value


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
