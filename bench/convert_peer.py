"""The usual conversion script, and the maker of the checkpoint it is timed on: convert_peer.py make|convert IN [OUT]"""

import sys

import torch

if sys.argv[1] == "make":
    block = torch.randn(4096, 4096)
    weights = {"embed.weight": block.repeat(34, 1)}
    weights |= {f"layers.{index}.weight": block + index for index in range(32)}
    torch.save(weights, sys.argv[2])
else:
    import mindspore

    weights = torch.load(sys.argv[2], weights_only=True)
    entries = [{"name": name, "data": mindspore.Tensor(value.numpy())} for name, value in weights.items()]
    mindspore.save_checkpoint(entries, sys.argv[3])
