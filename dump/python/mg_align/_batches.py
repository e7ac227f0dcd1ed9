"""Batches as folders step_N/rank_M of npy files: written for a later replay, and handed out in one."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ._fingerprint import Array

OWN_NAME = re.compile(r"(\d+)\.(input|target)\.(\d+)\.npy")
TARGET_NAME = re.compile(r"label|target|loss_mask")
SIDE_INPUT_NAME = re.compile(r"mask|position")
PURPOSES = {"mask": "mask", "position": "position|pos_id", "segment": "type_id|segment", "target": "label|target"}
"""What a name can say of a tensor's purpose. Token ids, their mask and their labels all have one shape."""


class Entry(NamedTuple):
    """One tensor of a recorded batch."""

    role: str
    """Either "input" or "target"."""
    name: str
    """Its path among the model's arguments, such as "batch.input_ids". Empty if that is not known."""
    values: Array


class Wanted(NamedTuple):
    """One tensor of the script's batch."""

    name: str
    shape: tuple[int, ...]
    is_float: bool
    resizable: bool = False
    """Whether its namesake may have another size, as the graphs of two batches have."""


def batch_folder(root: str, step: int, rank: int) -> Path:
    return Path(root, f"step_{step}", f"rank_{rank}")


def write_batch(folder: Path, micro: int, entries: Sequence[Entry]) -> None:
    """The names go into a file of their own, so that the npy files stay the same for every reader."""
    folder.mkdir(parents=True, exist_ok=True)
    for stale in folder.glob(f"{micro}.*"):
        stale.unlink()
    temporary, names = folder / ".partial", {}
    for role in ("input", "target"):
        for index, entry in enumerate(one for one in entries if one.role == role):
            with temporary.open("wb") as file:
                np.save(file, np.ascontiguousarray(entry.values))
            os.replace(temporary, folder / f"{micro}.{role}.{index}.npy")
            names[f"{role}.{index}"] = entry.name
    temporary.write_text(json.dumps(names), encoding="utf-8")
    os.replace(temporary, folder / f"{micro}.names.json")


def fitted(array: Array, shape: tuple[int, ...], is_float: bool) -> Array | None:
    """The array in the given shape, if it can be the same thing."""
    if (array.dtype.kind == "f") != is_float:
        is_classes = is_float and len(shape) == 2 and array.size == shape[0] and array.dtype.kind in "iu"
        if is_classes and shape[1] > 1 and np.isin(array, range(shape[1])).all():
            return np.eye(shape[1])[array.reshape(-1).astype(np.int64)]
        is_one_hot = not is_float and array.shape[:-1] == shape and array.ndim == 2
        return np.asarray(array.argmax(-1)) if is_one_hot else None
    if array.ndim == 4 and array.shape != shape:
        for axes in ((0, 2, 3, 1), (0, 3, 1, 2)):
            if array.transpose(axes).shape == shape:
                return np.ascontiguousarray(array.transpose(axes))
    if array.ndim > 1 and array.shape != shape and array.swapaxes(0, 1).shape == shape:
        return np.ascontiguousarray(array.swapaxes(0, 1))
    return array.reshape(shape) if array.size == int(np.prod(shape)) else None


def _shared_ending(one: str, other: str) -> int:
    """How many parts two paths share at their ends. Numbers alone say nothing, so they count only after a word."""
    shared = os.path.commonprefix([one.split(".")[::-1], other.split(".")[::-1]])
    return len(shared) if any(part and not part.isdecimal() for part in shared) else 0


def _purpose(name: str) -> str | None:
    last = name.rpartition(".")[2].lower()
    return next((purpose for purpose, pattern in PURPOSES.items() if re.search(pattern, last)), None)


def _may_serve(entry: Entry, wanted: Wanted) -> bool:
    """Whether nothing in two different names speaks against pairing them. A target may be a mask of the loss."""
    offered, needed = _purpose(entry.name), _purpose(wanted.name)
    if entry.role == "target" and offered is None:
        return needed not in ("position", "segment") and "attention" not in wanted.name
    return offered is None or needed is None or offered == needed


def _are_plain(entry: Entry, wanted: Wanted) -> bool:
    """Whether both are the data itself, and no mask or label. A tensor without a name is matched in order."""
    is_plain = entry.role == "input" and _purpose(entry.name) is None and _purpose(wanted.name) is None
    return is_plain and bool(wanted.name)


class Batch:
    """One micro-batch. Files with names of their own serve every micro-batch of their step."""

    def __init__(self, folder: Path, micro: int) -> None:
        listing = folder / f"{micro}.names.json"
        names = json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else {}
        found: list[tuple[str, int, str, Path]] = []
        for file in sorted(folder.glob("*.npy")):
            own = OWN_NAME.fullmatch(file.name)
            if own is None:
                role = "target" if TARGET_NAME.search(file.name) else "input"
                found.append((role, int(bool(SIDE_INPUT_NAME.search(file.name))), file.stem, file))
            elif int(own[1]) == micro:
                found.append((own[2], int(own[3]), names.get(f"{own[2]}.{own[3]}", ""), file))
        ordered = sorted(found, key=lambda one: one[:2])
        self.entries = [Entry(role, name, np.load(file, allow_pickle=False)) for role, _, name, file in ordered]

    @staticmethod
    def find(root: str, step: int, rank: int, micro: int) -> Batch | None:
        """None once the batches have run out. A rank that the reference lacks gets an empty one, and keeps its own."""
        number = step - 1 + int(not Path(root, "step_0").exists())
        folder = batch_folder(root, number, rank)
        batch = Batch(folder, micro)
        is_extra_rank = not folder.exists() and Batch(batch_folder(root, number, 0), micro).entries
        return batch if batch.entries or is_extra_rank else None

    def values(self, index: int, wanted: Wanted) -> Array | None:
        """An entry in the form that the script has it in, or None if it cannot be the same thing."""
        _, name, values = self.entries[index]
        alike = values.ndim == len(wanted.shape) and (values.dtype.kind == "f") == wanted.is_float
        if wanted.resizable and alike and _shared_ending(name, wanted.name):
            return values
        return fitted(values, wanted.shape, wanted.is_float)

    def match(self, wanted: Sequence[Wanted], roles: Sequence[str], used: set[int]) -> dict[int, int]:
        """The entry for each wanted tensor that has one, both by index. The entries are added to `used`.

        Names decide first, then what names say of the purpose, then the very shape, and last the size.
        """
        pairs: dict[int, int] = {}

        def pair(suits: Callable[[Entry, Wanted], bool], among: Sequence[str] = roles) -> None:
            for at, one in enumerate(wanted):
                for index, entry in enumerate(self.entries):
                    is_free = at not in pairs and index not in used and entry.role in among
                    if is_free and suits(entry, one) and self.values(index, one) is not None:
                        pairs[at] = index
                        used.add(index)

        endings = {_shared_ending(entry.name, one.name) for entry in self.entries for one in wanted} - {0}
        for length in sorted(endings, reverse=True):
            pair(lambda entry, one, n=length: _shared_ending(entry.name, one.name) == n, ("input", "target"))  # type: ignore[misc]
        pair(lambda entry, one: _purpose(one.name) is not None and _purpose(one.name) == _purpose(entry.name))
        pair(lambda entry, one: _purpose(one.name) == entry.role == "target" and _may_serve(entry, one))
        pair(lambda entry, one: entry.values.shape == one.shape and _are_plain(entry, one))
        pair(lambda entry, one: entry.values.shape == one.shape and _may_serve(entry, one))
        pair(_may_serve)
        return pairs
