"""Two data-parallel ranks that no variable announces: forked_ranks.py STORE_FILE. Prints their losses and weights."""

import json
import sys

import torch
import torch.distributed as dist


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = torch.nn.Linear(3, 2)

    def forward(self, x):
        return torch.tanh(self.fc(x))


def train(rank):
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=rank, world_size=2)
    torch.manual_seed(rank)
    model = torch.nn.parallel.DistributedDataParallel(Net())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    losses = []
    for _ in range(2):
        optimizer.zero_grad()
        loss = model(torch.randn(4, 3)).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    results = [None, None]
    dist.all_gather_object(results, {"losses": losses, "weight": model.module.fc.weight.tolist()})
    if rank == 0:
        print(json.dumps(results), flush=True)
    dist.destroy_process_group()


torch.multiprocessing.start_processes(train, nprocs=2, start_method="fork")
