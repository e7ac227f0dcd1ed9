"""Which rank this process is, and whether --ranks has chosen it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from ._config import Config

if TYPE_CHECKING:
    from ._framework import Framework

RANK_VARIABLES = ("RANK", "RANK_ID", "OMPI_COMM_WORLD_RANK")
WORLD_VARIABLES = ("WORLD_SIZE", "MS_WORKER_NUM", "OMPI_COMM_WORLD_SIZE")


def environment_rank() -> tuple[int, int]:
    """The rank and the number of ranks that a launcher has announced."""

    def first(names: tuple[str, ...], default: int) -> int:
        return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), default)

    rank = first(RANK_VARIABLES, 0)
    return rank, max(first(WORLD_VARIABLES, 1), rank + 1)


class RankChoice:
    """A process may learn its rank late, as with torch.multiprocessing.spawn, so we ask until its framework knows."""

    def __init__(self, config: Config, frameworks: list[Framework]) -> None:
        self._config = config
        self._frameworks = frameworks
        self._is_final = False
        self._place: tuple[int, int] | None = None
        self._is_chosen = True

    def is_chosen(self) -> bool:
        if self._is_final:
            return self._is_chosen
        known = next(filter(None, (framework.rank() for framework in self._frameworks)), None)
        self._is_final = known is not None  # the framework forgets it again when its process group is destroyed
        self._place = known or environment_rank()
        self._is_chosen = self._config.records_rank(self._place[0])
        return self._is_chosen

    def report(self) -> None:
        """Tells mg-dump, which explains an empty run. A launcher that never ran a model has nothing to tell."""
        if self._place is not None:
            rank, world = self._place
            self._config.report("chosen" if self._is_chosen else f"left-out {rank} {world}")
