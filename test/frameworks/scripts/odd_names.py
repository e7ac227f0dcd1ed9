"""Trains a model whose layers have awkward names. Usage: odd_names.py CHECKPOINT ACTIVATION [STEPS]"""

import sys

import torch
from torch import nn

torch.manual_seed(0)
model = nn.Sequential()
for name in ["a/b", 'c,"d"', "层 1", "=1+1", "x" * 300]:
    model.add_module(name, nn.Linear(16, 16))
model.add_module("激活/,'" + "y" * 300, getattr(nn, sys.argv[2])())
optimizer = torch.optim.SGD(model.parameters(), 0.1)
try:
    for _ in range(int(sys.argv[3]) if len(sys.argv) > 3 else 3):
        optimizer.zero_grad()
        model(torch.randn(4, 16)).square().mean().backward()
        optimizer.step()
except KeyboardInterrupt:
    sys.exit(42)
if sys.argv[1] != "-":
    torch.save(model.state_dict(), sys.argv[1])
print("trained")
