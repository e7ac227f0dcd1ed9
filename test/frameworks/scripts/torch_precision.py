"""Prints the precision that the probe gives each kind of layer on each device, after each setting of the switches.

There is no accelerator here, so the tensors are stand-ins with a device and a dtype. The switches are PyTorch's own,
except for torch_npu's. Each setting is tried in a forked process, since not all of them can be undone.
"""

import json
import os
import sys
import types

import mg_align
import torch
from mg_align._torch import Torch
from torch import nn


class Attention(nn.Module):
    def forward(self, x):
        return x @ x.mT


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("kernel", torch.ones(1, 1, 2, 2))

    def forward(self, x):
        return nn.functional.conv2d(x, self.kernel)


LAYERS = [nn.Linear(1, 1), nn.Conv2d(1, 1, 1), nn.LSTM(1, 1), nn.GELU(), Attention(), Blur()]


def reduced(device, dtype):
    place = type("Device", (), {"type": device})()
    tensor = types.SimpleNamespace(device=place, dtype=dtype, is_floating_point=lambda: True)
    found = {type(layer).__name__: Torch().precision([layer], [tensor]) for layer in LAYERS}
    return {name: value for name, value in found.items() if value}


def autocast(device, dtype):
    torch.set_autocast_enabled(device, True)
    torch.set_autocast_dtype(device, dtype)


def imitate_npu():
    conv, matmul = (types.SimpleNamespace(allow_hf32=allowed) for allowed in (True, False))
    torch.npu = types.SimpleNamespace(conv=conv, matmul=matmul, manual_seed_all=lambda _: None)
    sys.modules["torch_npu"] = types.SimpleNamespace(npu=torch.npu)
    torch.utils.rename_privateuse1_backend("npu")


torch.cuda.get_device_capability = lambda _: (8, 0)
torch.cpu._is_amx_tile_supported = torch.cpu._is_amx_fp16_supported = lambda: False
for device, setting in json.loads(sys.argv[1]):
    if os.fork() == 0:
        names = {**globals(), "backends": torch.backends, "seed": mg_align.seed_all, "dtype": torch.float32}
        if device == "npu":
            imitate_npu()
        exec(setting, names)
        print(json.dumps(reduced(device, names["dtype"])), flush=True)
        os._exit(0)
    if os.wait()[1]:
        sys.exit(1)
