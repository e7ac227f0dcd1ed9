"""Starts and stops the process's one recording. It stays light: NumPy is not loaded until a framework is."""

from __future__ import annotations

import atexit
import functools
import importlib
import os
from typing import TYPE_CHECKING

from ._config import ENVIRONMENT_VARIABLE, Config
from ._imports import after_import
from ._seed import seed_all
from ._warn import warn

if TYPE_CHECKING:
    from ._framework import Framework
    from ._session import Session

ADAPTERS = {"torch": "._torch_hooks", "mindspore": "._mindspore_hooks"}

frameworks: list[Framework] = []
_config: Config | None = None
_session: Session | None = None
_watching = False


def launched() -> bool:
    return ENVIRONMENT_VARIABLE in os.environ


def arm() -> None:
    config = Config.from_environment()
    config.report("python")
    if os.environ.get("MS_ROLE") != "MS_SCHED":  # msrun's scheduler runs the script too, but is no rank
        _activate(config)


def begin(config: Config, overwrite: bool) -> None:
    from ._writer import prepare_folder

    if _config is not None:
        raise RuntimeError(f"already recording into {_config.output}; call mg_align.stop() first")
    prepare_folder(config.output, overwrite)
    _activate(config)


def end() -> None:
    global _config, _session
    if _session is not None:
        _session.finish()
    _config = _session = None


def session() -> Session | None:
    """The recording, unless there is none or it has failed."""
    global _session
    if _session is None and _config is not None:
        from ._session import Session

        _session = Session(_config, frameworks)
    return _session if _session is not None and _session.live else None


def _activate(config: Config) -> None:
    global _config, _watching
    _config = config
    if config.seed is not None:
        seed_all(config.seed)
    if _watching:
        return
    _watching = True
    atexit.register(end)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)
    for module in ADAPTERS:
        after_import(module, functools.partial(_attach, module))


def _attach(module: str) -> None:
    try:
        frameworks.append(importlib.import_module(ADAPTERS[module], __package__).install(session))
    except Exception as error:
        warn(f"cannot record this version of {module}: {error!r}")
        return
    if _config is not None:
        _config.report("framework")
    # Exit handlers run last in, first out, and ours needs the framework's tensors.
    atexit.unregister(end)
    atexit.register(end)


def _after_fork() -> None:
    """A child of a recording process is a data worker. A child of a mere launcher may go on to train."""
    global _config, _session
    if _session is not None and _session.has_begun():
        _config = None
    _session = None
