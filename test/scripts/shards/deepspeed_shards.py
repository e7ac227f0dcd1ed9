"""Writes ZeRO checkpoints into the current folder. An argument such as zero3-bf16 names each.

What is expected of them comes from DeepSpeed's own zero_to_fp32.
"""

import glob
import os
import sys

os.environ["DS_ACCELERATOR"] = "cpu"

import deepspeed  # noqa: E402
import deepspeed.comm.torch  # noqa: E402
import torch  # noqa: E402
from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint  # noqa: E402
from ranks import expect, run_ranks  # noqa: E402

RANKS = 3
sys.modules["deepspeed.comm.torch"].build_shm_op = lambda: None  # it would compile an extension
deepspeed.get_accelerator().supported_dtypes = lambda: [torch.float32, torch.bfloat16]


class Model(torch.nn.Module):
    """With a frozen layer, tied weights, buffers, and sizes that need padding."""

    def __init__(self):
        super().__init__()
        self.embed = torch.nn.Embedding(11, 5)
        self.frozen = torch.nn.Linear(5, 7).requires_grad_(False)
        self.register_buffer("scale", torch.randn(7))
        self.register_buffer("count", torch.tensor(3))
        self.narrow = torch.nn.Linear(7, 1)
        self.wide = torch.nn.Linear(1, 5)
        self.head = torch.nn.Linear(5, 11, bias=False)
        self.head.weight = self.embed.weight

    def forward(self, words):
        return self.head(self.wide(self.narrow(self.frozen(self.embed(words)))))


def train(name):
    torch.manual_seed(0)
    model = Model()
    groups = [{"params": [one for one in model.parameters() if one.requires_grad and one.dim() == n]} for n in (2, 1)]
    zero = {"stage": int(name[4]), "sub_group_size": 10, "reduce_bucket_size": 100, "allgather_bucket_size": 100}
    settings = {
        "train_micro_batch_size_per_gpu": 4,
        "zero_optimization": {
            **zero,
            **({"round_robin_gradients": True} if "robin" in name else {}),
            **({"parameter_alignment": True} if "aligned" in name else {}),
        },
        "bf16": {"enabled": "bf16" in name},
    }
    engine = deepspeed.initialize(model=model, optimizer=torch.optim.AdamW(groups, 0.01), config=settings)[0]
    engine.backward(engine(torch.arange(4)).float().square().mean())
    engine.step()
    engine.save_checkpoint(name)
    if torch.distributed.get_rank() == 0:
        expect(name, get_fp32_state_dict_from_zero_checkpoint(name))
        for script in glob.glob(f"{name}/*.py"):  # DeepSpeed copies its own code into a checkpoint
            os.remove(script)


run_ranks(RANKS, lambda: [train(name) for name in sys.argv[1:]])
