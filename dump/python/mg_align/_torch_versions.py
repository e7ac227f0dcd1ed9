"""What the probe needs of PyTorch that is spelled differently from version to version, from 2.1 on."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ._framework import Edge


def first_working(*candidates: Callable[[], Callable[[], Any]]) -> Callable[[], Any] | None:
    """Each candidate looks up a function without arguments. Returns the first that exists and can be called."""
    for candidate in candidates:
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function = candidate()
            function()
            return function
    return None


# The compiler knows these functions by identity, so they must not be wrapped.
is_compiling = first_working(lambda: torch.compiler.is_compiling, lambda: torch._utils.is_compiling) or bool


def inside_compiled_code() -> bool:
    """Whether compiled code is running, or the compiler is trying out a layer on fake tensors."""
    if getattr(torch._guards._TLS, "tracing_context", None) is not None:
        return True
    frames = torch._C._dynamo.eval_frame
    if hasattr(frames, "get_eval_frame_callback"):
        return frames.get_eval_frame_callback() is not None
    callback = frames.set_eval_frame(None)
    frames.set_eval_frame(callback)
    return callback is not None


def scaler_type() -> Any:
    return getattr(torch.amp, "GradScaler", None) or torch.cuda.amp.GradScaler


def lost_step_hooks(step: Any) -> bool:
    """In PyTorch 2.1 the compiler strips every optimizer's `step` of the wrapper that runs the step hooks."""
    if not getattr(step, "hooked", False):
        return False
    wrapper = torch.optim.Optimizer.profile_hook_step(step).__code__
    while step is not None and getattr(step, "__code__", None) is not wrapper:
        step = getattr(step, "__wrapped__", None)
    return step is None


def gradient_edge(tensor: Any) -> Edge:
    if hasattr(torch.autograd.graph, "get_gradient_edge"):
        edge = torch.autograd.graph.get_gradient_edge(tensor)
        return edge.node, edge.output_nr
    if tensor.grad_fn is not None:
        return tensor.grad_fn, tensor.output_nr
    return tensor.view_as(tensor).grad_fn.next_functions[0][0], 0


def shard_corner(tensor: Any) -> tuple[int, ...]:
    """Where this rank's block of a DTensor begins."""
    layout = (tensor.shape, tensor.device_mesh, tensor.placements)
    try:
        from torch.distributed.tensor import _utils
    except ImportError:  # DTensor was private before 2.5
        from torch.distributed._tensor import _utils
    if hasattr(_utils, "compute_local_shape_and_global_offset"):
        return tuple(_utils.compute_local_shape_and_global_offset(*layout)[1])
    return tuple(_utils.compute_local_offset(*layout))


class SavedTensors:
    """Tells whether a tensor saved for the backward pass can be read. A hook on it could start a recomputation."""

    def __init__(self) -> None:
        self._open_hooks = 0
        self._first_plain_node: float = float("inf")
        """The autograd nodes from this sequence number on were made outside any such hooks."""

    def install(self) -> None:
        """Older versions do not show a saved tensor's hook, so there we note when hooks were last in force."""
        if hasattr(torch._C._autograd.SavedTensor, "unpack_hook"):
            return
        hooks, next_node = torch.autograd.graph.saved_tensors_hooks, torch._C._autograd._get_sequence_nr
        enter, leave = hooks.__enter__, hooks.__exit__

        @functools.wraps(enter)
        def hooked_enter(context: Any) -> Any:
            result = enter(context)
            self._open_hooks += 1
            return result

        @functools.wraps(leave)
        def hooked_exit(context: Any, *error: Any) -> Any:
            self._open_hooks -= 1
            self._first_plain_node = max(self._first_plain_node, next_node())
            return leave(context, *error)

        hooks.__enter__, hooks.__exit__ = hooked_enter, hooked_exit
        self._first_plain_node = 0

    def is_plain(self, node: Any, saved: Any) -> bool:
        if hasattr(saved, "unpack_hook"):
            return saved.unpack_hook is None
        return not self._open_hooks and bool(node._sequence_nr() >= self._first_plain_node)
