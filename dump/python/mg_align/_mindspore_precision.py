"""The switches with which MindSpore computes float32 in fewer bits: HF32 on Ascend, and TF32 on a GPU.

Both devices have one switch for convolutions, which is on by default, and one for matrix products, which is off.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import mindspore
from mindspore import _c_expression as native

DEFAULTS = {"conv": True, "matmul": False}
FLOAT32_MODES = ("", "must_keep_origin_dtype", "force_fp32")
"""Ascend's other values of `precision_mode` compute float32 operators in float16 or bfloat16."""

_gpu_choices: dict[str, bool] = {}
"""What the script gave to the setters in `device_context.gpu`, which have no getters."""


def _context_value(name: str) -> Any:
    return native.MSContext.get_instance().get_param(getattr(native.ms_ctx_param, name))


def _ascend_value(name: str) -> str:
    """`device_context.ascend` and `set_context` keep their values apart. Empty if neither has been used."""
    settings = getattr(native, "AscendOpPrecisionConf", None)
    return str((settings and getattr(settings.get_instance(), name)()) or _context_value(name))


def reduced_dtype(convolves: Callable[[], bool]) -> str:
    """Any layer may multiply matrices. TF32 and HF32 are called float16, which has as many bits."""
    device = _context_value("device_target")
    if device not in ("Ascend", "GPU"):
        return ""
    operations = ("conv", "matmul") if convolves() else ("matmul",)
    if device == "Ascend":
        mode = _ascend_value("precision_mode")
        if mode not in FLOAT32_MODES:
            return "bfloat16" if "bf16" in mode else "float16"
        switches = [
            {"1": True, "0": False}.get(_ascend_value(f"{one}_allow_hf32"), DEFAULTS[one]) for one in operations
        ]
    else:
        switches = [_gpu_choices.get(one, _context_value(f"{one}_allow_tf32")) for one in operations]
    return "float16" if any(switches) else ""


def watch_gpu_switches() -> None:
    setters = mindspore.device_context.gpu.op_precision

    def watched(operation: str, original: Any) -> Any:
        @functools.wraps(original)
        def choose(value: bool) -> None:
            original(value)
            _gpu_choices[operation] = value

        return choose

    for operation in DEFAULTS:
        name = f"{operation}_allow_tf32"
        setattr(setters, name, watched(operation, getattr(setters, name)))


def use_full_precision() -> None:
    """Turns HF32 and TF32 off as `set_context` does, which lets a later choice of the script's win.

    The setters in `device_context` would refuse the script's own call, and need the device to be chosen already.
    """
    context = native.MSContext.get_instance()
    for operation in DEFAULTS:
        context.set_param(getattr(native.ms_ctx_param, f"{operation}_allow_hf32"), "0")
        context.set_param(getattr(native.ms_ctx_param, f"{operation}_allow_tf32"), False)
