"""Inputs for bench/compare.js, and the scripts that it is timed against.

tensors OUT SIDE LAYERS  two tensors of 32 MiB for each layer, as npy files and as a dump of real msprobe
rows OUT SIDE BLOCKS     a run of one step; side b rounds otherwise
shards RUN OUT RANKS     the rows of that run for ranks that all differ
numpy A B                cosine, L2, largest errors and shares of two folders, in float32
"""

import base64
import csv
import json
import pathlib
import sys

import numpy as np


def tensors(out, side, layers):
    import torch
    from msprobe.pytorch import PrecisionDebugger

    class Scale(torch.nn.Module):
        def forward(self, x):
            return x * 1.1 if side == "a" else x / (1 / 1.1) + x * 1e-7

    settings = {"task": "tensor", "dump_path": f"{out}-dump", "level": "L0", "rank": [], "step": [], "tensor": {}}
    pathlib.Path(f"{out}.json").write_text(json.dumps(settings))
    debugger, model = (
        PrecisionDebugger(config_path=f"{out}.json"),
        torch.nn.Sequential(*(Scale() for _ in range(int(layers)))),
    )
    torch.manual_seed(0)
    x = torch.randn(2048, 4096)
    debugger.start(model)
    model(x)
    debugger.stop()
    debugger.step()
    pathlib.Path(out).mkdir()
    for file in pathlib.Path(f"{out}-dump").rglob("*.pt"):
        np.save(pathlib.Path(out, f"{file.stem}.npy"), torch.load(file).numpy())


def rows(out, side, blocks):
    import mg_align
    import torch

    class Block(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.linear, self.act = torch.nn.Linear(32, 32), torch.nn.Tanh()

        def forward(self, x):
            y = self.act(self.linear(x))
            return x + (y * 0.03 if side == "a" else y / (1 / 0.03))

    torch.manual_seed(0)
    model = torch.nn.Sequential(*(Block() for _ in range(int(blocks))))
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    mg_align.start(out)
    model(torch.randn(16, 32)).square().mean().backward()
    optimizer.step()


def shards(run, out, ranks):
    """Rank N has each sketch rotated by N places, so none is a replica and each has the recorded errors."""
    with pathlib.Path(run, "rank_0/step_1/statistic.csv").open(newline="") as file:
        recorded = list(csv.DictReader(file))
    for row in recorded:
        if row["kind"] in ("param", "grad", "update"):
            row["shard"] = f"{row['shape']}@[{','.join('0' for _ in row['shape'].split(','))}]"
    for rank in range(int(ranks)):
        with pathlib.Path(out, f"rank_{rank}/step_1/statistic.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, recorded[0].keys(), lineterminator="\n")
            writer.writeheader()
            for row in recorded:
                kind, text = row["sketch"].split(":")
                sketch = base64.b64decode(text)
                cut = rank * len(sketch) // 64
                writer.writerow({**row, "sketch": f"{kind}:{base64.b64encode(sketch[cut:] + sketch[:cut]).decode()}"})


def numpy(first, second):
    for file in sorted(pathlib.Path(first).glob("*.npy")):
        a, b = (np.load(path).ravel() for path in (file, pathlib.Path(second, file.name)))
        norms, dot = (np.sqrt(a @ a), np.sqrt(b @ b)), a @ b
        gap = np.abs(np.subtract(a, b, out=b), out=b)
        distance, largest = np.sqrt(gap @ gap), gap.max()
        with np.errstate(all="ignore"):
            relative = np.divide(gap, np.abs(a, out=a), out=a)
        shares = [np.count_nonzero(relative <= limit) / a.size for limit in (1e-3, 5e-3)]
        print(dot / norms[0] / norms[1], distance / norms[0], largest, np.fmax.reduce(relative), shares)


{"tensors": tensors, "rows": rows, "shards": shards, "numpy": numpy}[sys.argv[1]](*sys.argv[2:])
