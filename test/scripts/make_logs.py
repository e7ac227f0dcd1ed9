"""Writes a TensorBoard event file with PyTorch's writer. Usage: make_logs.py FOLDER"""

import pathlib
import sys

from torch.utils.tensorboard import SummaryWriter

folder = pathlib.Path(sys.argv[1])
with SummaryWriter(folder) as writer:
    for step in range(1, 21):
        writer.add_scalar("Loss/train", 1 / step, step, walltime=0)
        writer.add_scalar("Loss/test", 9, step, walltime=0)
        writer.add_scalar("lr", 0.5, step, walltime=0, new_style=True)
next(folder.glob("events.*")).rename(folder / "events.out.tfevents")
