"""Fixes every source of randomness, and turns on the frameworks' deterministic modes."""

from __future__ import annotations

import contextlib
import functools
import os
import random
from typing import Any

from ._imports import after_import
from ._warn import warn

# The same list as in src/runtime/seed.ts.
DETERMINISTIC_ENVIRONMENT = {
    "HCCL_DETERMINISTIC": "true",
    "ASCEND_LAUNCH_BLOCKING": "1",
    "CUBLAS_WORKSPACE_CONFIG": ":4096:8",
}


def seed_all(seed: int) -> None:
    """Seeds Python, NumPy, PyTorch and MindSpore. A library that is not imported yet is seeded when it is."""
    if not isinstance(seed, int) or not 0 <= seed < 2**32:
        raise ValueError(f"the seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}")
    os.environ["PYTHONHASHSEED"] = str(seed)  # takes effect in child processes only
    for name, value in DETERMINISTIC_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    random.seed(seed)
    for module in _SEEDERS:
        after_import(module, functools.partial(_seed_module, module, seed))


def _seed_module(module: str, seed: int) -> None:
    try:
        _SEEDERS[module](seed)
    except Exception as error:
        warn(f"{module} could not be seeded: {error!r}")


def _seed_numpy(seed: int) -> None:
    from importlib import import_module

    generators: Any = import_module("numpy.random")
    generators.seed(seed)
    # default_rng() would take its seed from the operating system.
    create = getattr(generators.default_rng, "unseeded", generators.default_rng)
    sequence = generators.SeedSequence(seed)

    @functools.wraps(create)
    def default_rng(seed: Any = None) -> Any:
        return create(sequence.spawn(1)[0] if seed is None else seed)

    default_rng.unseeded = create  # type: ignore[attr-defined]
    generators.default_rng = default_rng


def _seed_torch(seed: int) -> None:
    import torch

    from ._torch_precision import use_full_precision

    torch.manual_seed(seed)
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.deterministic = True
    torch.backends.cudnn.benchmark = False
    use_full_precision()


def _seed_torch_npu(seed: int) -> None:
    import torch_npu

    torch_npu.npu.manual_seed_all(seed)
    torch_npu.npu.conv.allow_hf32 = torch_npu.npu.matmul.allow_hf32 = False


def _seed_mindspore(seed: int) -> None:
    import mindspore
    import numpy

    state = numpy.random.get_state()  # set_seed would seed NumPy again, over any seed of the script's
    mindspore.set_seed(seed % (2**31 - 1) or 2**30)  # its initialisers read 0, modulo that prime, as "no seed"
    numpy.random.set_state(state)
    mindspore.dataset.config.set_seed(seed)
    _seed_generator(mindspore, seed)
    _set_for_good(mindspore, "set_deterministic", True)
    # With more threads, the CPU kernels of dropout and of some losses vary from run to run.
    _set_for_good(mindspore.device_context.cpu.op_tuning, "threads_num", 1)
    from ._mindspore_precision import use_full_precision

    use_full_precision()


def _seed_generator(mindspore: Any, seed: int) -> None:
    """In older versions `manual_seed` runs a kernel, after which the script's `set_device` would be refused."""
    generator = mindspore.common.generator.default_generator
    if hasattr(generator._generator, "_generator_impl"):  # the newer versions, which seed it on the host
        mindspore.manual_seed(seed)
        return
    generator._seed.set_data(mindspore.Tensor(seed, mindspore.int64))
    generator._offset.set_data(mindspore.Tensor(0, mindspore.int64))
    generator._generator.add_prim_attr("manual_seed", True)


def _set_for_good(module: Any, name: str, value: Any) -> None:
    """MindSpore refuses a second call of these setters, so the script's own call must not reach it."""
    with contextlib.suppress(RuntimeError):  # the script has made its choice already
        getattr(module, name)(value)
    setattr(module, name, lambda *_, **__: None)


_SEEDERS = {
    "numpy.random": _seed_numpy,
    "torch": _seed_torch,
    "torch_npu": _seed_torch_npu,
    "mindspore": _seed_mindspore,
}
