"""A convolution, a BatchNorm and a ReLU, as libraries fuse them: fused_norms.py VARIANT...

Each variant, options joined by "+", is recorded into a folder of its name.
"""

import sys

import mg_align
import torch
from torch import nn


class HoldsActivation(nn.BatchNorm2d):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.drop, self.act = nn.Identity(), nn.ReLU(inplace=True)

    def forward(self, x):
        return self.act(self.drop(super().forward(x)))


class AppliesActivation(nn.BatchNorm2d):
    def forward(self, x):
        return super().forward(x).relu()


class WrapsBoth(nn.Module):
    def __init__(self, *args, **options):
        super().__init__()
        self.inner = nn.BatchNorm2d(*args, **options)

    def forward(self, x):
        return self.inner(x).relu()


FUSED = {"holds": HoldsActivation, "applies": AppliesActivation, "wraps": WrapsBoth}


def train(variant):
    has = variant.split("+").__contains__
    torch.manual_seed(0)
    batches = [(torch.randn(6, 3, 5, 5) + 1, torch.randint(3, (6,))) for _ in range(3)]
    conv, head = nn.Conv2d(3, 8, 3, bias=False), nn.Linear(72, 3)
    if has("bias"):  # which the norm takes away again
        conv.bias = nn.Parameter(torch.zeros(8))
    options = {"eps": 1e-3 if has("epsilon") else 1e-5, "momentum": 0.9 if has("momentum") else 0.1}
    options["track_running_stats"] = not has("untracked")
    fused = [kind(8, **options) for name, kind in FUSED.items() if has(name)]
    model = nn.Sequential(conv, *(fused or [nn.BatchNorm2d(8, **options), nn.ReLU()]), nn.Flatten(), head)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    mg_align.start(variant)
    for x, y in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    mg_align.stop()


for name in sys.argv[1:]:
    train(name)
