"""Runs a script eagerly without an edit, so that the probe can see the layers that it would have compiled."""

from __future__ import annotations

import functools
import os
import sys
from typing import Any

from ._imports import after_import
from ._warn import warn

SWITCHES = {"TORCHDYNAMO_DISABLE": "1", "TORCH_COMPILE_DISABLE": "1", "PYTORCH_JIT": "0", "MS_JIT": "0"}
"""The frameworks' own ways to turn off torch.compile, TorchScript and mindspore.jit."""


def run_eagerly() -> None:
    """Call it before a framework is imported: PyTorch reads one of its switches only then."""
    os.environ.update(SWITCHES)
    after_import("mindspore.context", _refuse_graph_mode)


def _refuse_graph_mode() -> None:
    """MS_JIT=0 alone leaves GRAPH_MODE set, so `Model` and many cells would still take their paths for graphs."""
    context: Any = sys.modules["mindspore.context"]
    try:
        # set_context goes by many names, some bound before we could replace it, but all of them end here.
        set_mode = context._Context.set_mode

        @functools.wraps(set_mode)
        def set_pynative(this: Any, mode: Any) -> None:
            set_mode(this, context.PYNATIVE_MODE if mode == context.GRAPH_MODE else mode)

        context._Context.set_mode = context._Context.setters["mode"] = set_pynative
    except AttributeError as error:
        warn(f"--eager cannot turn off GRAPH_MODE in this version of MindSpore: {error!r}")
