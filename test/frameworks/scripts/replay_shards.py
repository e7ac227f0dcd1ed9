"""Replays between whole and sharded copies of one model, on two ranks. Each copy draws its own weights.

Usage: torchrun … replay_shards.py FOLDER PLANNER…

FOLDER/RANK.json has the losses that each pair computed.
"""

import json
import sys
from pathlib import Path

import mg_align
import torch
from mg_align import _boot
from mg_align._config import Config, Steering
from torch import distributed, nn
from torch.distributed import fsdp
from torch.distributed.tensor import parallel

PAIRS = [(other, "whole") for other in ("fsdp", "flat", "columns")]
PAIRS += [pair[::-1] for pair in PAIRS]


def spread(model, style, mesh):
    if style == "fsdp":
        return fsdp.fully_shard(model, mesh=mesh)
    if style == "flat":
        return fsdp.FullyShardedDataParallel(model, device_id=torch.device("cpu"))
    if style == "columns":
        return parallel.parallelize_module(
            model, mesh, {"0": parallel.ColwiseParallel(), "2": parallel.RowwiseParallel()}
        )
    return model


def train(style, seed, mesh):
    """Both ranks have the same batches, so every style computes the same. Five rows do not divide evenly."""
    torch.manual_seed(seed)
    model = spread(nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 5)), style, mesh)
    optimizer, losses = torch.optim.SGD(model.parameters(), 0.1, foreach=False), []
    for _ in range(2):
        optimizer.zero_grad()
        loss = model(torch.randn(4, 3)).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def record(folder, steering, *arguments):
    config = Config.from_arguments(folder, "1", "replay", [], None)
    _boot.begin(config._replace(steering=steering), overwrite=True)
    distributed.barrier()
    losses = train(*arguments)
    mg_align.stop()
    distributed.barrier()
    return losses


def main(root, planner):
    distributed.init_process_group("gloo")
    mesh, results = distributed.device_mesh.init_device_mesh("cpu", (2,)), {}
    for reference, port in PAIRS:
        name = f"{reference}-to-{port}"
        a = root / name / "a"
        steering = Steering(str(a), "training", str(a / "batches"), planner=planner, scratch=str(root))
        results[name] = [record(a, Steering(), reference, 1, mesh), record(root / name / "b", steering, port, 2, mesh)]
    (root / f"{distributed.get_rank()}.json").write_text(json.dumps(results))
    distributed.destroy_process_group()


main(Path(sys.argv[1]), sys.argv[2:])
