"""Turns on MindSpore's own Dump, which records the kernels of a script in graph mode."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Callable
from typing import Any

import mindspore

from ._config import Config
from ._session import Session

FOLDER = "mindspore_dump"
VARIABLE = "MINDSPORE_DUMP_CONFIG"
DEVICES = 4096
"""MindSpore numbers devices below this, and its Dump skips those that the settings do not list."""


def in_graph_mode() -> bool:
    return bool(mindspore.context._get_mode() == mindspore.GRAPH_MODE and os.environ.get("MS_JIT") != "0")


def start_dump(config: Config) -> None:
    """MindSpore reads the settings once: when it starts its device, or when it first compiles a graph."""
    if config.graph_dump is None or VARIABLE in os.environ:
        return
    common = {
        "support_device": list(range(DEVICES)),
        **config.graph_dump["common_dump_settings"],
        "path": os.path.join(config.output, FOLDER),
    }
    if mindspore.get_context("device_target") == "CPU":
        common["saved_data"] = "tensor"
    os.makedirs(common["path"], exist_ok=True)
    file = os.path.join(common["path"], f"settings-{os.getpid()}.json")
    with open(file, "w", encoding="utf-8") as settings:
        json.dump({**config.graph_dump, "common_dump_settings": common}, settings)
    os.environ[VARIABLE] = file


def start_dump_before_communication(current: Callable[[], Session | None]) -> None:
    """`init` has been imported under several names by now, so the functions that it calls are replaced."""
    management = mindspore.communication.management

    def preceded(original: Any) -> Any:
        @functools.wraps(original)
        def connect(*args: Any, **kwargs: Any) -> Any:
            if in_graph_mode() and (session := current()):
                session.guard(start_dump, session.config)
            return original(*args, **kwargs)

        return connect

    for name in {"init_hccl", "init_cluster", "_init_hccl_with_store", "_init_cluster_with_store"} & {
        *vars(management)
    }:
        setattr(management, name, preceded(getattr(management, name)))
