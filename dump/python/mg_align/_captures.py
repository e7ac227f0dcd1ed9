"""Takes the fingerprint of a tensor, once however many layers it passes between."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ._containers import is_graph, parts_of, with_parts
from ._device import HOST, Later, Local, Reducer, on_host
from ._fingerprint import Array, Fingerprint, Place, fingerprint
from ._framework import Framework
from ._reduction import LARGE, reduced, sampled

MAX_NESTING = 8
"""Containers inside containers. A graph object alone takes up to four levels."""
MAX_TENSORS = 256
"""Per input or output of one call."""


class Capture:
    """A tensor at one moment. Its `fingerprint` and its `id` wait for the device, so they are for when a step ends."""

    def __init__(self, number: int, local: Local, result: Later[Fingerprint], earlier: Capture | None = None) -> None:
        self.dtype, self.shape, self.place = local.dtype, local.shape, local.place
        self.result = result
        self._number = number
        self._earlier = earlier
        """The last capture of the same tensor, if the framework knows of no change since."""
        self.origin: int = earlier.origin if earlier else number
        """Like `id`, but known at once. It misses a change that the script hid from the framework."""

    @property
    def fingerprint(self) -> Fingerprint:
        return self.result()

    @property
    def id(self) -> int:
        """Equal for captures of the very same tensor with the same values."""
        chain = [self]
        while earlier := chain[-1]._earlier:
            chain.append(earlier)
        for earlier, later in zip(chain[::-1], chain[-2::-1]):
            later._earlier = None
            if later.fingerprint.equals(earlier.fingerprint):
                later._number = earlier._number
        return self._number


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


class Sighting(NamedTuple):
    tensor: weakref.ref[Any]
    version: int
    capture: Capture
    sample: Any
    """Of a large tensor on the host, where it tells at once whether a new fingerprint is needed."""


class Capturer:
    def __init__(
        self, keeps: Callable[[bool], bool], keep: Callable[[int, Array], None], note: Callable[[str, str], None]
    ) -> None:
        """`keeps(is_state)` says whether the values themselves are saved. State is what a replay needs."""
        self._keeps = keeps
        self._keep = keep
        self._note = note
        self._ids = itertools.count(1)
        self._seen: dict[int, Sighting] = {}

    def local(self, tensor: Any, framework: Framework, is_state: bool = False) -> Local | None:
        """None, with a note, for a tensor that has no plain values (complex, nested, quantised, on no device)."""
        try:
            if self._keeps(is_state):
                return on_host(*framework.read(tensor), framework.place(tensor))
            return framework.local(tensor)
        except Exception as error:
            self._note("unreadable", f"some tensors were left out: {str(error).partition(chr(10))[0]}")
            return None

    def described(self, local: Local, result: Later[Fingerprint]) -> Capture:
        """Of something whose values are not at hand."""
        return Capture(next(self._ids), local, result)

    def capture(
        self,
        local: Local,
        is_state: bool = False,
        scale: float = 1.0,
        known: Capture | None = None,
        may_round: bool = True,
    ) -> Capture:
        """With a number of its own. The values are `scale` times too large. `known` has the same ones."""
        if scale != 1 and local.device is HOST:
            local, scale = local._replace(values=HOST.floats(local.values) / scale), 1.0
        whole = known.result if known else reduced(local, may_round)
        capture = self.described(local, whole if scale == 1 else Later(lambda: whole().divided(scale)))
        if self._keeps(is_state):
            self._keep(capture.origin, local.values.reshape(local.shape))
        return capture

    def array(self, values: Array, dtype: str, is_state: bool = False, place: Place | None = None) -> Capture:
        return self.capture(on_host(values, dtype, place), is_state)

    def number(self, value: Callable[[], float], dtype: str) -> Capture:
        """Of one number that is still on its way from the device."""
        if self._keeps(False):
            return self.array(np.array(value()), dtype)
        return self.described(on_host(np.zeros(()), dtype), Later(lambda: fingerprint(np.array(value()))))

    def _last_sighting(self, tensor: Any, local: Local) -> Sighting | None:
        seen = self._seen.get(id(tensor))
        if seen is None or seen.tensor() is not tensor or seen.version != _version(tensor):
            return None
        return seen if (seen.capture.shape, seen.capture.dtype) == (local.shape, local.dtype) else None

    def _look(self, tensor: Any, local: Local, is_thorough: bool = False) -> tuple[Capture | None, Any]:
        """The tensor's last capture if it is known to hold still, and the sample to know it by next time.

        Not every in-place change moves the version, so the sample is checked as well. A thorough look adds the sum,
        which notices a change to a few elements, such as clipping makes.
        """
        device = local.device
        is_free = local.size >= LARGE and device.is_on_host(local.values)
        if isinstance(device, Reducer) and is_free and (not is_thorough or local.dtype in ("float32", "float64")):
            sample = sampled(local)
            sample = device.join([sample, device.row_sums(local.values.reshape(1, -1))]) if is_thorough else sample
        elif device is HOST and not is_thorough:
            sample = sampled(local)
        else:
            return None, None
        seen = self._last_sighting(tensor, local)
        if seen and type(seen.sample) is type(sample) and device.are_equal(seen.sample, sample):
            return seen.capture, sample
        return None, sample

    def _remember(self, tensor: Any, capture: Capture, sample: Any) -> Capture:
        self._seen[id(tensor)] = Sighting(weakref.ref(tensor), _version(tensor), capture, sample)
        return capture

    def gradient(self, tensor: Any, local: Local, of_weight: bool = False) -> Capture:
        """It gets a number of its own, but is not reduced again if it was seen before.

        What leaves one layer is often what enters the next, and the optimizer often gets what the backward pass gave.
        """
        known, sample = self._look(tensor, local, is_thorough=of_weight)
        return self._remember(tensor, self.capture(local, is_state=of_weight, known=known), sample)

    def tensor(self, tensor: Any, framework: Framework, is_state: bool = False) -> Capture | None:
        local = self.local(tensor, framework, is_state)
        if local is None:
            return None
        known, sample = self._look(tensor, local)
        if known:
            return known
        if sample is None and (seen := self._last_sighting(tensor, local)):
            return self._remember(
                tensor, Capture(next(self._ids), local, reduced(local, not is_state), seen.capture), None
            )
        return self._remember(tensor, self.capture(local, is_state, may_round=not is_state), sample)

    def keep(self, capture: Capture, tensor: Any, framework: Framework, only_for_replay: bool) -> None:
        """Saves the values of a tensor that has just been captured, though the level would not."""
        if not self._keeps(False) and (self._keeps(True) or not only_for_replay):
            self._keep(capture.id, framework.read(tensor)[0])

    def forget(self) -> None:
        self._seen.clear()
