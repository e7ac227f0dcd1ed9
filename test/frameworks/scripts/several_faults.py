"""A residual model that would train for ever. Usage: several_faults.py [FAULT…]"""

import itertools
import os
import sys

import torch
from torch import nn

faults = set(sys.argv[1:])
torch.manual_seed(0)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Linear(16, 32), nn.Linear(32, 16)
        self.act = nn.GELU("tanh" if "gelu" in faults else "none")

    def forward(self, x):
        change = nn.functional.dropout(self.down(self.act(self.up(x))), 0.2 if "dropout" in faults else 0.1)
        return change if "no-residual" in faults else x + change


def labels_of(x):
    return x[:, :4].argmax(1).roll(int("labels" in faults))


norm = nn.LayerNorm(16, 1e-2 if "epsilon" in faults else 1e-5)
model = nn.Sequential(nn.Sequential(Block(), Block(), Block()), norm, nn.Linear(16, 4))
if "more-norms" in faults:
    model.insert(0, nn.Sequential(nn.LayerNorm(16, norm.eps), nn.Linear(16, 16)))
if "unloaded" in faults:
    nn.init.normal_(model[2].weight, generator=torch.Generator().manual_seed(1))
if faults & {"own", "labels", "placeholder", "blank"}:
    for layer in model.modules():
        getattr(layer, "reset_parameters", bool)()
if "RANK" in os.environ:
    torch.distributed.init_process_group("gloo")
    model = nn.parallel.DistributedDataParallel(model)
decay = 0.5 if "decay" in faults else 0.01 / 1e-3 if "unscaled-decay" in faults else 0.01
optimizer = torch.optim.AdamW(model.parameters(), 1e-3, weight_decay=decay)
batches = torch.Generator().manual_seed(3 if faults & {"batches", "own"} else 2)
for step in itertools.count(1):
    if step == 9 and "late-betas" in faults:
        optimizer.param_groups[0]["betas"] = (0.3, 0.9)
    if step == 9 and "late-epsilon" in faults:
        norm.eps = 0.1
    x = torch.randn(8, 16, generator=batches)
    if "placeholder" in faults:
        x = torch.ones_like(x)
    optimizer.zero_grad()
    for part in x.chunk(2 if "halves" in faults else 1):
        scores = model(torch.zeros_like(part) if "blank" in faults else part)
        (nn.functional.cross_entropy(scores, labels_of(part)) * len(part) / len(x)).backward()
    optimizer.step()
