"""Keeps the probe on the PYTHONPATH of the processes that a launcher written in Python starts."""

from __future__ import annotations

import functools
import os
from typing import Any

from ._config import ENVIRONMENT_VARIABLE

PROBE_FOLDER = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
ENV_POSITION = 10
"""The place of `env` among the arguments of Popen. A call that passes it by position is left alone."""


def keep_probe_in_children() -> None:
    import subprocess

    create = subprocess.Popen.__init__

    @functools.wraps(create)
    def create_with_probe(process: Any, /, *args: Any, **kwargs: Any) -> None:
        env = os.environ if kwargs.get("env") is None else kwargs["env"]
        if len(args) <= ENV_POSITION and ENVIRONMENT_VARIABLE in env:
            own = os.fsdecode(env.get("PYTHONPATH", ""))
            if own.split(os.pathsep)[0] != PROBE_FOLDER:
                kwargs["env"] = {**env, "PYTHONPATH": os.pathsep.join(filter(None, [PROBE_FOLDER, own]))}
        create(process, *args, **kwargs)

    subprocess.Popen.__init__ = create_with_probe  # type: ignore[method-assign,assignment]
