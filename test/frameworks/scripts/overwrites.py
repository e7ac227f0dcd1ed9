"""Overwrites runs with mg_align.start, in the working folder. Prints the losses in the folder at each stage."""

import csv
import json
import os
from pathlib import Path

import mg_align
import torch


def train(loss, steps=1):
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(model.weight, loss)
    optimizer = torch.optim.SGD(model.parameters(), 0)
    for _ in range(steps):
        model(torch.ones(2, 1)).mean().backward()
        optimizer.step()


def look(stage):
    files = sorted(Path("run").glob("rank_*/metrics.csv"))
    seen[stage] = [[float(row["loss"]) for row in csv.DictReader(file.read_text().splitlines())] for file in files]


seen = {}
mg_align.start("run", steps="1-3", level="replay")
train(1, steps=3)
mg_align.stop()

mg_align.start("run", overwrite=True)
look("started")
mg_align.stop()
look("stopped without a step")

mg_align.start("run", level="replay", overwrite=True)
train(2, steps=2)
look("training")
mg_align.stop()
seen["entries"] = sorted(os.listdir("run")) + sorted(os.listdir("run/batches"))
print(json.dumps(seen))

mg_align.start("run", overwrite=True)
torch.nn.Linear(1, 1)(torch.ones(2, 1))
raise RuntimeError("dies between the first forward pass and its backward pass")
