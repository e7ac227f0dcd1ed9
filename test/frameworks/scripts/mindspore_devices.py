"""Imitates what a CPU cannot show: other devices' switches, a distributed start and a version that lacks a hook."""

import json
import os
import sys

import mindspore as ms
import numpy as np
from mindspore import _c_expression as native
from mindspore import nn
from mindspore.communication import init, management

folder, found = sys.argv[1], {}
management.init_cluster = lambda: found.update(at_init=os.environ.get("MINDSPORE_DUMP_CONFIG"))
del ms.device_context.gpu.op_precision.conv_allow_tf32

import mg_align  # noqa: E402
from mg_align import _boot, _mindspore_precision  # noqa: E402
from mg_align._config import Config  # noqa: E402

config = Config.from_arguments(folder, "1", "stats", [], None)
_boot.begin(config._replace(graph_dump={"common_dump_settings": {}}), overwrite=False)
framework, context = _boot.frameworks[0], native.MSContext.get_instance()

# The bytes that come to the host in each step. Only the first is in detail, and the second reads its updates.
net = nn.Dense(256, 256)
optimizer = nn.SGD(net.trainable_params(), 0.1)
gradients_of = ms.value_and_grad(lambda x: net(x).sum(), None, optimizer.parameters)
read, found["bytes"] = ms.Tensor.asnumpy, []


def counted(tensor):
    values = read(tensor)
    found["bytes"][-1] += values.nbytes
    return values


ms.Tensor.asnumpy = counted
for _ in range(4):
    found["bytes"].append(0)
    parts = [gradients_of(ms.Tensor(np.ones((1, 256), "f")))[1] for _ in range(2)]
    optimizer(tuple(first + second for first, second in zip(*parts)))
ms.Tensor.asnumpy = read

layers, context_value = [nn.Dense(2, 2), nn.Conv2d(2, 2, 1)], _mindspore_precision._context_value


def note_precision(label, **switches):
    for name, value in switches.items():
        context.set_param(getattr(native.ms_ctx_param, name), value)
    for device in ("CPU", "Ascend", "GPU"):
        _mindspore_precision._context_value = lambda name, device=device: (
            device if name == "device_target" else context_value(name)
        )
        found.setdefault(label, {})[device] = [framework.precision([layer], []) for layer in layers]


note_precision("defaults")
note_precision("products", matmul_allow_hf32="1", matmul_allow_tf32=True)
_mindspore_precision.use_full_precision()
note_precision("full")
note_precision("mode", precision_mode="allow_fp32_to_bf16")

ms.set_context(mode=ms.GRAPH_MODE)
management._set_envs = lambda: None
init()
management.GlobalComm.INITED = False
mg_align.stop()
print(json.dumps(found))
