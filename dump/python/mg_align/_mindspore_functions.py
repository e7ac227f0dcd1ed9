"""Sees MindSpore's functions as the script calls them: to record operations, and to turn dropout off."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import mindspore

from ._framework import Framework
from ._operations import NAMES
from ._replaced import rate_in_call
from ._session import Session


def _watched(name: str, original: Any, framework: Framework, current: Callable[[], Session | None]) -> Any:
    @functools.wraps(original)
    def call(*args: Any, **kwargs: Any) -> Any:
        session = current()
        if session is None or session.probing or sys._getframe(1).f_code.co_filename.startswith(framework.folder):
            return original(*args, **kwargs)
        if "dropout" in name and not session.steerer.options.dropout:
            session.steerer.note_dropout(rate_in_call(args, kwargs))
            return args[0]
        return session.operation(name, original, args, kwargs)

    return call


def watch_functions(framework: Framework, current: Callable[[], Session | None], operations: bool) -> None:
    """It must run no operation: that would start the device, after which the script's `set_device` is refused."""
    names = [*NAMES] if operations else []
    for owner in (mindspore.ops, mindspore.mint, mindspore.mint.nn.functional):
        for name in {*names, "dropout", "dropout1d", "dropout2d", "dropout3d"} & vars(owner).keys():
            setattr(owner, name, _watched(name, getattr(owner, name), framework, current))
    tensor = mindspore.Tensor
    for name in (spelling for one in names for spelling in (one, f"__{one}__")):
        if callable(getattr(tensor, name, None)):
            setattr(tensor, name, _watched(name, getattr(tensor, name), framework, current))
