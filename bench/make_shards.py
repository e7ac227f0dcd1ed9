"""Saves a distributed checkpoint from four ranks: make_shards.py FOLDER AXIS GIB

Each tensor is a bfloat16 matrix of 64 MiB, cut along AXIS. Its values can be told from their place, for --check:
make_shards.py --check FILE.safetensors
"""

import os
import sys
import tempfile

import torch
import torch.distributed.checkpoint as dcp
from safetensors import safe_open
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard

RANKS, SHAPE, PER_GIB = 4, (8192, 4096), 16
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
torch.set_num_threads(1)
BLOCK = torch.randint(1 << 14, SHAPE, dtype=torch.int16, generator=torch.Generator().manual_seed(0))


def save(rank, store, folder, axis, count):
    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=RANKS)
    mesh, own = init_device_mesh("cpu", (RANKS,)), BLOCK.chunk(RANKS, axis)[rank].contiguous()
    shards = {f"layers.{n}.weight": (own + n).view(torch.bfloat16) for n in range(count)}
    dcp.save({name: DTensor.from_local(one, mesh, [Shard(axis)]) for name, one in shards.items()}, checkpoint_id=folder)
    torch.distributed.destroy_process_group()


if sys.argv[1] == "--check":
    with safe_open(sys.argv[2], "pt") as merged:
        names = merged.keys()
        for name in names:
            assert merged.get_tensor(name).view(torch.int16).equal(BLOCK + int(name.split(".")[1])), name
else:
    with tempfile.TemporaryDirectory() as scratch:
        job = (f"{scratch}/store", sys.argv[1], int(sys.argv[2]), round(float(sys.argv[3]) * PER_GIB))
        torch.multiprocessing.start_processes(save, job, RANKS, start_method="fork")
