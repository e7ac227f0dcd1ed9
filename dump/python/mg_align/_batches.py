"""Batches as folders step_N/rank_M of npy files: written for a later replay, and handed out in one."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from ._fingerprint import Array

OWN_NAME = re.compile(r"(\d+)\.(input|target)\.(\d+)\.npy")
TARGET_NAME = re.compile(r"label|target|loss_mask")
SIDE_INPUT_NAME = re.compile(r"mask|position")


def write_batch(folder: str, step: int, rank: int, micro: int, arrays: dict[str, list[Array]]) -> None:
    place = Path(folder, f"step_{step}", f"rank_{rank}")
    place.mkdir(parents=True, exist_ok=True)
    for role, values in arrays.items():
        for index, array in enumerate(values):
            temporary = place / ".partial"
            with temporary.open("wb") as file:
                np.save(file, np.ascontiguousarray(array))
            os.replace(temporary, place / f"{micro}.{role}.{index}.npy")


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


class Batch:
    """One micro-batch. Files with names of their own serve every micro-batch of their step."""

    def __init__(self, folder: Path, micro: int) -> None:
        found: list[tuple[int, str, Path]] = []
        for file in sorted(folder.glob("*.npy")):
            own = OWN_NAME.fullmatch(file.name)
            if own is None:
                role = "target" if TARGET_NAME.search(file.name) else "input"
                found.append((int(bool(SIDE_INPUT_NAME.search(file.name))), role, file))
            elif int(own[1]) == micro:
                found.append((int(own[3]), own[2], file))
        ordered = sorted(found, key=lambda one: (one[1], one[0]))
        self.arrays = [(role, np.load(file, allow_pickle=False)) for _, role, file in ordered]

    @staticmethod
    def find(root: str, step: int, rank: int, micro: int) -> Batch | None:
        first = int(not Path(root, "step_0").exists())
        batch = Batch(Path(root, f"step_{step - 1 + first}", f"rank_{rank}"), micro)
        return batch if batch.arrays else None

    def take(self, roles: tuple[str, ...], shape: tuple[int, ...], is_float: bool, used: set[int]) -> Array | None:
        """The first unused array that fits, and of those one that has the very shape."""
        free = [index for index, (role, _) in enumerate(self.arrays) if role in roles and index not in used]
        for index in sorted(free, key=lambda index: self.arrays[index][1].shape != shape):
            values = fitted(self.arrays[index][1], shape, is_float)
            if values is not None:
                used.add(index)
                return values
        return None
