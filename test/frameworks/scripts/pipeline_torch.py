"""One model, in one process or in pipeline stages, each style recorded into a folder of its name.

Usage: python pipeline_torch.py STYLE..., or the same under torchrun. A style is options joined by "+".
"""

import os
import sys

import mg_align
import torch
import torch.distributed as dist
from torch import nn

MICRO_BATCHES, SAMPLES, WIDTH = 2, 4, 8
RANK, WORLD = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def blocks(has):
    """Four like blocks, so that the stages have the same names and shapes."""
    norms = [nn.LayerNorm(WIDTH, eps=1e-2 if has("epsilon") and index == 2 else 1e-5) for index in range(4)]
    return [nn.Sequential(nn.Linear(WIDTH, WIDTH), norm, nn.GELU()) for norm in norms]


def loss_of(output, target):
    return nn.functional.cross_entropy(output, target) / MICRO_BATCHES


def in_one_process(model, x, y):
    for inputs, targets in zip(x.chunk(MICRO_BATCHES), y.chunk(MICRO_BATCHES)):
        loss_of(model(inputs), targets).backward()


def by_hand(model, x, y, has):
    """All forward passes, then all backward passes, as GPipe does."""
    passes = []
    for inputs, targets in zip(x.chunk(MICRO_BATCHES), y.chunk(MICRO_BATCHES)):
        if RANK:
            inputs = torch.empty(SAMPLES, WIDTH)
            dist.recv(inputs, RANK - 1)
            inputs.requires_grad_()
        output = model(inputs)
        if RANK < WORLD - 1:
            dist.send(output.detach(), RANK + 1)
        passes.append((inputs, output, targets))
    for inputs, output, targets in passes:
        if RANK == WORLD - 1:
            loss_of(output, targets).backward()
        else:
            gradient = torch.empty(SAMPLES, WIDTH)
            dist.recv(gradient, RANK + 1)
            output.backward(gradient)
        if RANK:
            dist.send(inputs.grad * (0.5 if has("halved") else 1), RANK - 1)


def scheduled(model):
    from torch.distributed.pipelining import PipelineStage, Schedule1F1B

    stage = PipelineStage(model, RANK, WORLD, torch.device("cpu"))
    schedule = Schedule1F1B(stage, MICRO_BATCHES, loss_fn=loss_of, scale_grads=False)
    return lambda x, y: schedule.step(x) if RANK == 0 else schedule.step(target=y)


def train(style):
    has = style.split("+").__contains__
    torch.manual_seed(0)
    count = MICRO_BATCHES * SAMPLES
    batches = [(torch.randn(count, WIDTH), torch.randint(WIDTH, (count,))) for _ in range(3)]
    layers = blocks(has)
    share = len(layers) // WORLD
    model = nn.Sequential(*layers[RANK * share : (RANK + 1) * share])
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    step = scheduled(model) if has("scheduled") else None
    mg_align.start(style)
    for x, y in batches:
        optimizer.zero_grad()
        if step:
            step(x, y)
        elif WORLD > 1:
            by_hand(model, x, y, has)
        else:
            in_one_process(model, x, y)
        optimizer.step()
    mg_align.stop()


if WORLD > 1:
    dist.init_process_group("gloo")
for name in sys.argv[1:]:
    train(name)
