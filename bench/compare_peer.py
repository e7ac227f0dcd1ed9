"""Inputs for bench/compare.js, and the NumPy script that it is timed against.

tensors OUT SIDE         1 GiB of tensors, as npy files and as a dump of real msprobe
rows OUT SIDE BLOCKS     a run of one step; side b rounds otherwise
numpy A B                the measures that mg-compare gives, for two folders
"""

import json
import pathlib
import sys

import numpy as np


def tensors(out, side):
    import torch
    from msprobe.pytorch import PrecisionDebugger

    class Scale(torch.nn.Module):
        def forward(self, x):
            return x * 1.1 if side == "a" else x / (1 / 1.1) + x * 1e-7

    settings = {"task": "tensor", "dump_path": f"{out}-dump", "level": "L0", "rank": [], "step": [], "tensor": {}}
    pathlib.Path(f"{out}.json").write_text(json.dumps(settings))
    debugger, model = PrecisionDebugger(config_path=f"{out}.json"), torch.nn.Sequential(*(Scale() for _ in range(15)))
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


def numpy(first, second):
    for file in sorted(pathlib.Path(first).glob("*.npy")):
        a, b = (np.load(path).astype(np.float64).ravel() for path in (file, pathlib.Path(second, file.name)))
        gap, norms = np.abs(a - b), (np.linalg.norm(a), np.linalg.norm(b))
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(gap / np.abs(a))
        print(
            [(x.max(), x.min(), x.mean(), np.isnan(x).sum(), np.isinf(x).sum()) for x in (a, b)],
            (np.linalg.norm(gap) / norms[0], a @ b / norms[0] / norms[1], gap.argmax(), relative.argmax()),
            ((relative < 1e-3).mean(), (relative < 5e-3).mean()),
        )


{"tensors": tensors, "rows": rows, "numpy": numpy}[sys.argv[1]](*sys.argv[2:])
