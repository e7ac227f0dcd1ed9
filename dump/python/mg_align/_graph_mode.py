"""Has MindSpore's own Dump record a script in graph mode, whose cells the probe cannot see."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from typing import Any

import mindspore

from ._config import Config
from ._session import Session

FOLDER = "mindspore_dump"
VARIABLE = "MINDSPORE_DUMP_CONFIG"


def start_dump(config: Config) -> None:
    """MindSpore reads its settings when it first compiles a graph."""
    if config.graph_dump is None or VARIABLE in os.environ:
        return
    common = {**config.graph_dump["common_dump_settings"], "path": os.path.join(config.output, FOLDER)}
    if mindspore.get_context("device_target") == "CPU":
        common["saved_data"] = "tensor"
    os.makedirs(common["path"], exist_ok=True)
    file = os.path.join(common["path"], f"settings-{os.getpid()}.json")
    with open(file, "w", encoding="utf-8") as settings:
        json.dump({**config.graph_dump, "common_dump_settings": common}, settings)
    os.environ[VARIABLE] = file


def run_graph(session: Session, trains: bool, run: Callable[[], Any]) -> Any:
    """Runs a compiled cell. One that trains is a step, and the first thing it returns is the loss."""
    session.guard(start_dump, session.config)
    seen = "is recorded by MindSpore's own Dump, kernel by kernel; set PYNATIVE_MODE for fingerprints and updates"
    session.run.note("graph-mode", f"graph mode {seen if VARIABLE in os.environ else 'cannot be recorded here'}")
    result = run()
    loss = result[0] if isinstance(result, (tuple, list)) and result else result
    if trains and isinstance(loss, mindspore.Tensor) and loss.size == 1:
        session.guard(session.metric, "loss", loss)
        session.end_step_by_hand()
    return result
