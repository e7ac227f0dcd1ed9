"""Records a PyTorch or MindSpore run for mg-compare.

Under mg-dump a script needs none of this. These functions are for taking control: see docs/mg-dump.md.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from . import _boot
from ._config import Config
from ._seed import seed_all

__all__ = ["metric", "record", "seed_all", "start", "step", "stop"]


def start(
    output: str | os.PathLike[str] | None = None,
    *,
    steps: str | Iterable[int] = "1,2",
    level: str = "stats",
    include: Iterable[str] = (),
    seed: int | None = None,
    overwrite: bool = False,
) -> None:
    """Begins recording into the folder `output`. Under mg-dump the command line decides instead."""
    if _boot.launched():
        return
    if output is None:
        raise ValueError("mg_align.start needs an output folder when the script is not run by mg-dump")
    _boot.begin(Config.from_arguments(output, steps, level, include, seed), overwrite)


def step() -> None:
    """Ends the current step. From the first call on, only this ends a step."""
    if session := _boot.session():
        session.end_step_by_hand()


def record(name: str, tensor: Any) -> None:
    """Adds a tensor, an array or a nested list of numbers to the current step, if that step is recorded in detail."""
    if session := _boot.session():
        session.record(str(name), tensor)


def metric(name: str, value: Any) -> None:
    """Sets a number of the current step. "loss", "global_norm" and "lr" replace what the probe found."""
    if session := _boot.session():
        session.metric(str(name), value)


def stop() -> None:
    """Writes what is pending and ends the recording. It also happens when the program exits."""
    _boot.end()
