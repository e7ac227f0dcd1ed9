"""Writes torch.distributed.checkpoint's folders into the current folder. Arguments: fsdp, mesh."""

import sys

import torch
import torch.distributed.checkpoint as dcp
from ranks import expect, run_ranks
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor


def fsdp():
    """A trained model and its optimizer, wrapped as in PyTorch's tutorial. No size divides by the three ranks."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(5, 7), torch.nn.BatchNorm1d(7, affine=False), torch.nn.Linear(7, 2))
    fully_shard(model, mesh=init_device_mesh("cpu", (3,)))
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    model(torch.randn(4, 5)).square().sum().backward()
    optimizer.step()
    weights, state = get_state_dict(model, optimizer)
    dcp.save({"app": {"model": weights, "optim": state}}, checkpoint_id="fsdp")
    expect("fsdp", {name: one.full_tensor() if hasattr(one, "full_tensor") else one for name, one in weights.items()})


def mesh():
    """Tensors cut along one or two axes of a 2 x 2 mesh, in two files for each rank."""
    torch.manual_seed(0)
    devices = init_device_mesh("cpu", (2, 2))
    cuts = {
        "grid.weight": (torch.randn(5, 7), [Shard(0), Shard(1)]),
        "columns.weight": (torch.randn(3, 9).bfloat16(), [Shard(1), Shard(1)]),
        "middle.weight": (torch.randn(2, 5, 3).double(), [Replicate(), Shard(1)]),
        "few.index": (torch.arange(3), [Shard(0), Shard(0)]),
    }
    plain = {"turned.weight": torch.randn(3, 4).T, "none.weight": torch.zeros(0, 3), "one.scale": torch.tensor(2.5)}
    shards = {name: distribute_tensor(whole, devices, placements) for name, (whole, placements) in cuts.items()}
    dcp.save({**shards, **plain, "step": 3}, storage_writer=dcp.FileSystemWriter("mesh", thread_count=2))
    expect("mesh", {**{name: whole for name, (whole, _) in cuts.items()}, **plain})


for case in sys.argv[1:]:
    run_ranks(*{"fsdp": (3, fsdp), "mesh": (4, mesh)}[case])
