"""Trains small models twice, apart only by rounding, and writes each pair's curves as CSV.

Usage: honest_curves.py FOLDER
"""

import itertools
import sys

import torch
from torch import nn

torch.set_num_threads(1)


def train(seed, optimizer, batch, activation, other):
    torch.manual_seed(seed)
    x = torch.randn(2048, 16)
    y = (x @ torch.randn(16, 5) + x[:, :5].square() + torch.randn(2048, 5)).argmax(1)
    model = nn.Sequential(nn.Linear(16, 64), activation(), nn.Linear(64, 64), activation(), nn.Linear(64, 5))
    if other == "float64":
        model, x = model.double(), x.double()
    update = optimizer(model.parameters())
    for step in range(1, 801):
        rows = torch.randperm(2048)[:batch]
        with torch.autocast("cpu", torch.bfloat16, enabled=other == "bfloat16"):
            loss = nn.functional.cross_entropy(model(x[rows]).float(), y[rows])
        update.zero_grad()
        loss.backward()
        yield f"{step},{loss.item()},{nn.utils.clip_grad_norm_(model.parameters(), 1e9).item()}\n"
        update.step()


OPTIMIZERS = {
    "sgd": lambda weights: torch.optim.SGD(weights, 0.05, momentum=0.9),
    "adam": lambda weights: torch.optim.Adam(weights, 3e-3),
}
SETTINGS = itertools.product(OPTIMIZERS, (32, 256, 2048), (nn.ReLU, nn.GELU))
for seed, (name, batch, activation) in enumerate(SETTINGS):
    for other in ("float32", "float64", "bfloat16"):
        with open(f"{sys.argv[1]}/{name}-{batch}-{activation.__name__}-{other}.csv", "w") as file:
            file.writelines(["step,loss,grad_norm\n", *train(seed, OPTIMIZERS[name], batch, activation, other)])
