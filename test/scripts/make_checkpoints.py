"""Writes test/fixtures/checkpoints with PyTorch, MindSpore and safetensors: python make_checkpoints.py FOLDER"""

import argparse
import json
import os
import sys
import zlib

import mindspore as ms
import numpy as np
import safetensors.torch
import torch
from mindspore.train import serialization
from torch import nn

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
torch.manual_seed(0)
expected = {}


def expect(file, tensors):
    expected[file] = {
        name: [
            str(value.dtype).removeprefix("torch."),
            list(value.shape),
            " ".join(map(repr, value.double().flatten().tolist())),
        ]
        for name, value in tensors.items()
    }


base = torch.arange(24.0).reshape(4, 6) / 4
views = {"whole": base, "tied": base, "rows": base[1:3], "columns": base[:, 2::2], "transposed": base.T}
views |= {"expanded": base[0].expand(2, 6), "scalar": base[2, 3], "empty": base[:0], "参数": nn.Parameter(base + 1)}
names = ["float64", "float16", "bfloat16", "int64", "int32", "int16", "int8", "uint8", "bool"]
typed = {name: base[1].to(getattr(torch, name)) for name in names}
newer = {
    name: base[1].to(getattr(torch, name)) for name in ("float8_e4m3fn", "float8_e5m2", "uint16", "uint32", "uint64")
}
torch.save(views | typed | newer, "views.pth")
expect("views.pth", views | typed | newer)
torch.save(views | typed, "legacy.pth", _use_new_zipfile_serialization=False)
expect("legacy.pth", views | typed)
safetensors.torch.save_file(
    {name: value.clone() for name, value in (typed | newer).items()}, "typed.safetensors", {"note": "x"}
)
expect("typed.safetensors", typed | newer)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.gamma = nn.Parameter(torch.randn(4))
        self.norm, self.mix = nn.LayerNorm(4), nn.Linear(4, 4)


class Net(nn.Module):
    """Its names give nothing away: "bn" is a dense layer."""

    def __init__(self):
        super().__init__()
        self.first, self.line, self.second = nn.Embedding(9, 3), nn.Conv1d(3, 4, 2), nn.BatchNorm1d(4)
        self.third, self.block, self.bn = nn.PReLU(4), Block(), nn.Linear(4, 3)
        self.head = nn.Linear(3, 9, bias=False)
        self.head.weight = self.first.weight


class PortBlock(ms.nn.Cell):
    def __init__(self):
        super().__init__()
        self.gamma = ms.Parameter(np.zeros(4, "f"))
        self.norm, self.mix = ms.nn.LayerNorm((4,)), ms.nn.Dense(4, 4)


class Port(ms.nn.Cell):
    def __init__(self):
        super().__init__()
        self.first, self.line = ms.nn.Embedding(9, 3), ms.nn.Conv1d(3, 4, 2, has_bias=True)
        self.second, self.third = ms.nn.BatchNorm1d(4), ms.nn.PReLU(4)
        self.block, self.bn, self.head = PortBlock(), ms.nn.Dense(4, 3), ms.nn.Dense(3, 9, has_bias=False)


net = Net()
for value in net.state_dict().values():
    if value.is_floating_point():
        value.copy_(torch.randn(value.shape))
optimizer = torch.optim.Adam(net.parameters(), lr=0)
sum(parameter.sum() for parameter in net.parameters()).backward()
optimizer.step()
wrapped = {f"module.{name}": value for name, value in net.state_dict().items()}
extras = {"args": argparse.Namespace(rate=0.1, seen={1}), "history": np.arange(3), "loss": torch.tensor(0.5)}
torch.save(net.state_dict(), "net.pth")
torch.save(
    {"epoch": 3, "model": wrapped, "optimizer": optimizer.state_dict(), **extras}, "training.pth", pickle_protocol=4
)
torch.save(net, "whole-module.pth")
torch.save({"generator": net.bn.state_dict(), "critic": net.line.state_dict()}, "two-models.pth")
torch.save({"dense": base, "sparse": base.to_sparse(), "complex": base.cfloat()}, "unusual.pth")
torch.jit.save(torch.jit.script(nn.Identity()), "script.pt")
safetensors.torch.save_model(net, "net.safetensors")
for file in ("net.pth", "whole-module.pth", "net.safetensors"):
    expect(file, net.state_dict())
expect("training.pth", wrapped)

ms.set_seed(1)
port = Port()
ms.save_checkpoint(port, "port.ckpt")
ms.save_checkpoint(ms.nn.TrainOneStepCell(port, ms.nn.Adam(port.trainable_params())), "training.ckpt")
ms.save_checkpoint(ms.nn.Dense(1, 1), "encrypted.ckpt", enc_key=b"0123456789abcdef")
serialization.SLICE_SIZE = 1  # in KiB
values = {"sliced": torch.arange(700.0).reshape(7, 100), "scalar": base[2, 3], **typed}
entries = [
    {"name": name, "data": ms.Tensor(value.float().numpy()).astype(getattr(ms, str(value.dtype)[6:]))}
    for name, value in values.items()
]
ms.save_checkpoint(entries, "typed.ckpt", append_dict={"note": "层 one"}, crc_check=True)
expect("typed.ckpt", values)
for file in os.listdir():
    os.chmod(file, 0o644)

# Every float32 with few bits set, which takes in each type's ties, subnormals and overflow.
bits = (
    torch.arange(0, 1 << 16, 3)[:, None] << 16 | torch.tensor([0, 0x1000, 0x1001, 0x3000, 0x8000, 0x8001])
).flatten()
singles = bits.to(torch.uint32).view(torch.float32)
singles = singles[~singles.isnan()]
digests = {}
for name in ("float16", "bfloat16", "float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz"):
    digests[name] = zlib.crc32(singles.to(getattr(torch, name)).view(torch.uint8).numpy().tobytes())

with open("expected.json", "w") as file:
    json.dump({"files": expected, "roundingCrc": digests}, file)
