"""Finds the precision in which PyTorch computes a layer, from autocast and from the TF32 and HF32 switches.

A switch counts only for the operations that it governs, on the device that it governs. mg-compare widens its tolerance
for a lower precision, so reporting one that is not in use would hide faults.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch

MATMUL, CONV, RNN = "matmul", "conv", "rnn"
TF32 = "float16"
"""How TF32 and HF32 are written in a run: float16 has as many bits of fraction as TF32, and one fewer than HF32."""
FIRST_TF32_GPU = 8
"""The CUDA compute capability of Ampere. Older GPUs ignore the switches."""
MIN_KERNEL_AXES = 3
"""A convolution's kernel has output channels, input channels and at least one spatial axis."""

LAYERS_WITH_MATMUL = (
    torch.nn.Linear,
    torch.nn.Bilinear,
    torch.nn.RNNCellBase,
    torch.nn.MultiheadAttention,
    torch.nn.TransformerEncoderLayer,  # in inference it runs one fused kernel in place of its layers
    torch.nn.AdaptiveLogSoftmaxWithLoss,
)


def dtype_name(dtype: Any) -> str:
    return str(dtype).removeprefix("torch.")


def precision(layers: Sequence[Any], tensors: Iterable[Any]) -> str:
    """The coarsest type in which the layers' own code computes the tensors; "" if it is the tensors' own."""
    # Neither autocast nor a switch narrows float64.
    devices = {tensor.device for tensor in tensors if tensor.is_floating_point() and tensor.dtype != torch.float64}
    found = {_autocast(device.type) for device in devices}
    if not any(found):
        operations = {operation for layer in layers for operation in _operations(layer)}
        found = {_reduced(operation, device) for operation in operations for device in devices}
    return "bfloat16" if "bfloat16" in found else max(found, default="")


def _operations(layer: Any) -> list[str]:
    """The kinds of operation with a switch that the layer's own code may run."""
    if isinstance(layer, torch.nn.modules.conv._ConvNd):
        return [CONV]
    if isinstance(layer, torch.nn.RNNBase):
        return [RNN]
    if isinstance(layer, LAYERS_WITH_MATMUL):
        return [MATMUL]
    if not isinstance(layer, torch.nn.Module):  # a function, recorded by --level ops
        return [CONV] if "conv" in type(layer).__name__.lower() else [MATMUL]
    if getattr(type(layer).forward, "__module__", "").startswith("torch.nn.modules."):
        return []
    own = [*layer._parameters.values(), *layer._buffers.values()]
    return [MATMUL, CONV] if any(one is not None and one.dim() >= MIN_KERNEL_AXES for one in own) else [MATMUL]


def _autocast(device: str) -> str:
    try:
        return dtype_name(torch.get_autocast_dtype(device)) if torch.is_autocast_enabled(device) else ""
    except RuntimeError:  # a device without autocast
        return ""
    except (TypeError, AttributeError):  # before PyTorch 2.4 each device has functions of its own
        pass
    if device == "cuda":
        return dtype_name(torch.get_autocast_gpu_dtype()) if torch.is_autocast_enabled() else ""
    if device == "cpu":
        return dtype_name(torch.get_autocast_cpu_dtype()) if torch.is_autocast_cpu_enabled() else ""
    module: Any = getattr(torch, device, None)
    for suffix in ("", f"_{device}"):  # torch_npu's spelling, and that of Intel's extension
        if getattr(module, f"is_autocast{suffix}_enabled", bool)():
            return dtype_name(getattr(module, f"get_autocast{suffix}_dtype")())
    return ""


def _switch(backend: Any, operation: str) -> str | None:
    """The value of `fp32_precision`, which came with PyTorch 2.9. Once it is set, reading `allow_tf32` may raise."""
    try:
        return str(getattr(backend, operation).fp32_precision)
    except (AttributeError, AssertionError):  # PyTorch 2.1 raises the second for an unknown switch
        return None


def _reduced(operation: str, device: Any) -> str:
    if device.type == "cuda":
        return TF32 if _cuda_allows_tf32(operation) and _gpu_has_tf32(device) else ""
    if device.type == "npu":
        return TF32 if (torch.npu.conv if operation == CONV else torch.npu.matmul).allow_hf32 else ""
    if device.type == "xpu":
        allowed = _switch(torch.backends.mkldnn, operation) == "tf32"
        return TF32 if allowed or (operation == CONV and getattr(torch.backends.mkldnn, "allow_tf32", False)) else ""
    return _reduced_on_cpu(operation) if device.type == "cpu" else ""


def _cuda_allows_tf32(operation: str) -> bool:
    backends = torch.backends
    by_cudnn = operation != MATMUL and backends.cudnn.enabled  # without cuDNN, both are made of matrix products
    switch = _switch(backends.cudnn, operation) if by_cudnn else _switch(backends.cuda, MATMUL)
    if switch is not None:
        return switch == "tf32"
    return bool((backends.cudnn if by_cudnn else backends.cuda.matmul).allow_tf32)


def _gpu_has_tf32(device: Any) -> bool:
    return (
        os.environ.get("NVIDIA_TF32_OVERRIDE") != "0" and torch.cuda.get_device_capability(device)[0] >= FIRST_TF32_GPU
    )


def _reduced_on_cpu(operation: str) -> str:
    """oneDNN takes up the offer of a lower precision only on a processor with the AMX units for it."""
    switch = _switch(torch.backends.mkldnn, operation)
    if switch is None and operation == MATMUL and torch.get_float32_matmul_precision() == "medium":
        switch = "bf16"
    if switch not in ("bf16", "tf32") or not torch.backends.mkldnn.enabled:
        return ""
    unit, name = ("_is_amx_tile_supported", "bfloat16") if switch == "bf16" else ("_is_amx_fp16_supported", TF32)
    return name if getattr(torch.cpu, unit, bool)() else ""


def use_full_precision() -> None:
    """Turns TF32 off. The old switches come first, since code that reads them fails once they contradict the new."""
    backends = torch.backends
    backends.cudnn.allow_tf32 = False
    if _cuda_allows_tf32(MATMUL) or _switch(backends.mkldnn, MATMUL) in ("tf32", "bf16"):
        torch.set_float32_matmul_precision("highest")
    for backend in (backends.cudnn, backends.mkldnn):
        for operation in (CONV, RNN):
            if _switch(backend, operation) in ("tf32", "bf16"):
                getattr(backend, operation).fp32_precision = "ieee"
