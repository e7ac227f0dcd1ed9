"""Overwrites a run without losing it.

The new run begins in a hidden folder inside the old one, and each rank moves up once it has a training step.
src/run/replacement.ts follows the same protocol.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

PENDING = ".replaces"
"""Lists the old run's entries, one on a line, while that run is still in place."""
CLAIMED = ".replacing"
"""The same list while one process removes them. Renaming it decides which process that is."""
DISCARDED = ".discarded"
"""The old entries are moved here first, because that is quick and deleting them is not."""


def is_replacement(folder: Path) -> bool:
    return re.fullmatch(r"\.new-run-[0-9a-f]+\.partial", folder.name) is not None


def begin_replacement(folder: Path, old: Iterable[Path]) -> Path:
    """Makes the hidden folder of a run that will replace the entries `old` of `folder`."""
    hidden = folder / f".new-run-{os.urandom(4).hex()}.partial"
    hidden.mkdir()
    (hidden / PENDING).write_bytes("\n".join(entry.relative_to(folder).as_posix() for entry in old).encode())
    return hidden


def is_old_run_gone(hidden: Path) -> bool:
    return not (hidden / PENDING).exists() and not (hidden / CLAIMED).exists()


def discard_old_run(hidden: Path) -> bool:
    """False if another rank is still at it. Nobody waits for that: the caller tries again after its next step."""
    try:
        claimed = (hidden / PENDING).rename(hidden / CLAIMED)
    except FileNotFoundError:
        return is_old_run_gone(hidden)
    (hidden / DISCARDED).mkdir()
    for index, name in enumerate(claimed.read_text(encoding="utf-8").splitlines()):
        if (hidden.parent / name).exists():
            (hidden.parent / name).rename(hidden / DISCARDED / str(index))
    claimed.unlink()
    shutil.rmtree(hidden / DISCARDED, ignore_errors=True)
    return True


def move_up(hidden: Path, entries: Iterable[Path]) -> None:
    """Moves entries of the hidden folder to the same places in the run's own folder."""
    for entry in list(entries):
        target = hidden.parent / entry.relative_to(hidden)
        if target.is_dir():
            move_up(hidden, entry.iterdir())
            entry.rmdir()
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            entry.replace(target)


def end_replacement(hidden: Path, succeeded: bool) -> None:
    """Settles a recording that mg_align.start began.

    If no training step has replaced the old run, what there is (inference, or the evaluation before training) does so
    only if the script succeeded.
    """
    has_step = any(len(file.read_bytes().splitlines()) > 1 for file in hidden.glob("rank_*/metrics.csv"))
    if has_step and not succeeded:
        return
    if has_step or is_old_run_gone(hidden):
        discard_old_run(hidden)
        move_up(hidden, hidden.glob("[!.]*"))
    shutil.rmtree(hidden, ignore_errors=True)
