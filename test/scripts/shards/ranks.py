"""What the scripts that write PyTorch's sharded checkpoints share: a few ranks on gloo, and the expected tensors."""

import datetime
import os
import tempfile

import torch
from safetensors.torch import save_file

os.environ.update(GLOO_SOCKET_IFNAME="lo", TORCHDYNAMO_DISABLE="1")
torch.set_num_threads(1)


def run_ranks(count, job, *args):
    """Runs `job(*args)` in `count` forked processes, which meet through a file."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(_rank, (count, folder, job, args), count, start_method="fork")


def _rank(rank, count, folder, job, args):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(count))
    patience = datetime.timedelta(seconds=120)
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", patience, count, rank)
    job(*args)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def expect(name, tensors):
    """Saves what the checkpoint in the folder `name` must be read as."""
    if torch.distributed.get_rank() == 0:
        save_file({key: value.detach().clone().contiguous() for key, value in tensors.items()}, f"{name}.safetensors")
