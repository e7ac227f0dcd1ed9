"""One small model, trained in one process or on the ranks of torchrun, faithfully or not.

With one style it is a plain script for mg-dump. With OUT and several, it records each into OUT/STYLE, which spares a
launch for each. A style is words joined by "+".
"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn

RANK, WORLD = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.up, self.act, self.down = nn.LayerNorm(32), nn.Linear(32, 96), nn.GELU(), nn.Linear(96, 32)

    def forward(self, x):
        return x + self.down(self.act(self.up(self.norm(x))))


class Net(nn.Module):
    def __init__(self, batch_norm):
        super().__init__()
        self.embed, self.blocks, self.relu = nn.Linear(20, 32), nn.Sequential(Block(), Block()), nn.ReLU()
        self.norm, self.head = nn.BatchNorm1d(32) if batch_norm else nn.LayerNorm(32), nn.Linear(32, 5)

    def forward(self, x):
        return self.head(self.norm(self.relu(self.blocks(self.embed(x))).mean(1)))


class Reduce(torch.autograd.Function):
    """Sums over the ranks, forward or else backward, as Megatron's f and g do."""

    @staticmethod
    def forward(context, x, forward):
        context.backward_too, x = not forward, x.clone()
        if forward:
            dist.all_reduce(x)
        return x

    @staticmethod
    def backward(context, gradient):
        gradient = gradient.clone()
        if context.backward_too:
            dist.all_reduce(gradient)
        return gradient, None


class ColumnParallel(nn.Module):
    def __init__(self, whole, reduces):
        super().__init__()
        self.weight, self.bias = (nn.Parameter(one.detach().chunk(WORLD)[RANK].clone()) for one in whole.parameters())
        self.reduces = reduces

    def forward(self, x):
        return nn.functional.linear(Reduce.apply(x, False) if self.reduces else x, self.weight, self.bias)


class RowParallel(nn.Module):
    def __init__(self, whole, reduces):
        super().__init__()
        self.weight, self.bias = nn.Parameter(whole.weight.detach().chunk(WORLD, 1)[RANK].clone()), whole.bias
        self.reduces = reduces

    def forward(self, x):
        part = nn.functional.linear(x, self.weight)
        return Reduce.apply(part, True) + self.bias if self.reduces else part + self.bias / WORLD


def spread(model, style):
    if "ddp" in style:
        model = nn.parallel.DistributedDataParallel(model)
        if "sum" in style:
            model.register_comm_hook(
                None,
                lambda _, bucket: (
                    dist.all_reduce(bucket.buffer(), async_op=True).get_future().then(lambda f: f.value()[0])
                ),
            )
    elif "flat" in style:
        from torch.distributed.fsdp import FullyShardedDataParallel, wrap

        policy = wrap.ModuleWrapPolicy({Block})
        model = FullyShardedDataParallel(
            model, auto_wrap_policy=policy, device_id=torch.device("cpu"), use_orig_params="orig" in style
        )
    elif "fsdp" in style or "dtensor" in style:
        from torch.distributed.fsdp import fully_shard
        from torch.distributed.tensor import parallel

        mesh = dist.device_mesh.init_device_mesh("cpu", (WORLD,))
        for block in model.blocks:
            if "fsdp" in style:
                fully_shard(block, mesh=mesh)
            else:
                parallel.parallelize_module(
                    block, mesh, {"up": parallel.ColwiseParallel(), "down": parallel.RowwiseParallel()}
                )
        if "fsdp" in style:
            fully_shard(model.head, mesh=mesh)
            fully_shard(model, mesh=mesh)
    elif "tensor" in style:
        for block in model.blocks:
            last = block is model.blocks[-1]
            block.up = ColumnParallel(block.up, not (last and "skip-backward" in style))
            block.down = RowParallel(block.down, not (last and "skip-forward" in style))
    return model


def train(style):
    torch.manual_seed(int(os.environ.get("SEED", 0)))
    batches = [(torch.randn(8, 6, 20), torch.randint(5, (8,))) for _ in range(5)]
    model = Net("batch-norm" in style)
    if "infer" in style:  # it ends with a layer that is split
        model.blocks[-1].forward = lambda x, block=model.blocks[-1]: block.down(block.up(x))
    if "gelu" in style or ("gelu-1" in style and RANK == 1):
        model.blocks[0].act = nn.GELU("tanh")
    model = spread(model, style)
    optimizer = torch.optim.AdamW(
        model.parameters(), 1e-2, weight_decay=0.2 if "decay" in style else 0.1, foreach=False
    )
    criterion = nn.CrossEntropyLoss()
    for x, y in batches:
        if not {"tensor", "dtensor"} & set(style):
            x, y = (one.chunk(WORLD)[RANK] if "blocks" in style else one[RANK::WORLD] for one in (x, y))
        if "infer" in style:
            model.blocks(model.embed(x))
            continue
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled="bfloat16" in style):
            loss = criterion((model.module if "skip" in style else model)(x), y)
        loss.backward()
        for parameter in model.parameters() if "manual" in style else []:
            dist.all_reduce(parameter.grad)
            parameter.grad /= 1 if "sum" in style else WORLD
        if "clip" in style:
            model.clip_grad_norm_(0.1) if "flat" in style else nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()


if WORLD > 1:
    dist.init_process_group("gloo")
if len(sys.argv) == 2:
    train(sys.argv[1].split("+"))
else:
    import mg_align

    for name in sys.argv[2:]:
        mg_align.start(os.path.join(sys.argv[1], name), level="tensors" if "full" in name else "stats")
        train(name.split("+"))
        mg_align.stop()
if WORLD > 1:
    dist.barrier()
    dist.destroy_process_group()
