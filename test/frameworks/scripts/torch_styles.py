"""One model trained in many styles: python torch_styles.py STYLE...

For each style it prints a JSON line with the losses, the gradient norms, and digests of the final weights and of
every random generator. Styles are joined with "+".
"""

import contextlib
import hashlib
import json
import os
import random
import signal
import sys

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset


class Halve(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient / 2


class Gate(nn.Module):
    def __init__(self, wrong):
        super().__init__()
        self.wrong = wrong

    def forward(self, x):
        return torch.sigmoid(Halve.apply(x) if self.wrong else x)


class Block(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.norm, self.fc = nn.LayerNorm(16), nn.Linear(16, 16)
        self.gate, self.act = Gate("wrong_backward" in style), nn.ReLU(inplace="inplace" in style)
        self.drop = nn.Dropout(0.3 if "dropout" in style else 0.0)
        self.form = "tanh" if "tanh_between" in style else "none"
        self.out = nn.Linear(16, 16)

    def forward(self, x):
        h = self.norm(x)
        y = self.drop(self.act(self.fc(h))) * self.gate(h)
        return x + self.out(F.gelu(y, approximate=self.form)), {"hidden": y}


class Net(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.style = style
        self.embed, self.block, self.head = nn.Embedding(20, 16), Block(style), nn.Linear(16, 20)
        if "untied" in style:
            self.head.weight.data.copy_(self.embed.weight)
        else:
            self.head.weight = self.embed.weight
        self.block.fc.bias.requires_grad = "frozen" not in style

    def forward(self, tokens):
        x = self.embed(tokens)
        for _ in range(2):
            if self.style & {"checkpoint", "reentrant"}:
                x = checkpoint(lambda x: self.block(x)[0], x, use_reentrant="reentrant" in self.style)
            else:
                x = self.block(x)[0]
        return self.head(x).flatten(0, 1)


class Sentences(Dataset):
    def __init__(self):
        self.tokens = torch.randint(20, (32, 7), generator=torch.Generator().manual_seed(5))
        self.transform = nn.Identity()

    def __len__(self):
        return len(self.tokens)

    def __getitem__(self, index):
        row = self.transform(self.tokens[index])
        return row[:-1], row[1:]


class NoScaler:
    """PyTorch has a GradScaler for the CPU only since 2.3."""

    def scale(self, loss):
        return loss

    def get_scale(self):
        return 1.0

    def step(self, optimizer):
        optimizer.step()

    def update(self):
        pass


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def evaluate(model, data):
    model.eval()
    with torch.no_grad():
        for size in (3, 5):
            model(data.tokens[:size])
    model(data.tokens[:2])  # and once without no_grad, as people forget it
    model.train()


def train(style):
    if "unseeded" not in style:
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
    model, data = Net(style), Sentences()
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    groups = [parameters[:3], parameters[3:]] if "two_optimizers" in style else [parameters]
    decay = 0.0 if style & {"by_hand", "decay_after"} else 0.01
    optimizers = [] if "by_hand" in style else [torch.optim.SGD(one, 0.1, weight_decay=decay) for one in groups]
    if "scaler" in style:
        scaler = torch.amp.GradScaler("cpu", 2.0**20 if "overflow" in style else 1024.0, 2.0, 2.0**-10, 1000)
    else:
        scaler = NoScaler()
    low = torch.float16 if "overflow" in style else torch.bfloat16 if "autocast" in style else None
    workers = {"num_workers": 2, "multiprocessing_context": "spawn" if "spawn" in style else "fork"}
    loader = DataLoader(data, 8, shuffle="unseeded" in style, **(workers if style & {"fork", "spawn"} else {}))
    run = model.forward if "direct" in style else model
    run = torch.compile(model, backend="aot_eager") if "compile" in style else run
    losses, norms = [], []

    for step, (x, y) in enumerate(loader, 1):
        if "evaluate" in style:
            evaluate(model, data)
        if "inference" in style:
            with torch.inference_mode():
                losses.append(run(x).sum().item())
            continue
        if "unseeded" in style:
            x = (x + random.randrange(20) + np.random.randint(20) + int(np.random.default_rng().integers(20))) % 20
        y = y.roll(1, 1) if "other_labels" in style else y
        model.zero_grad()
        slices, factor = (2 if "accumulate" in style else 1), (4096 if "manual_scale" in style else 1)
        losses.append(0.0)
        for part, labels in zip(x.chunk(slices), y.chunk(slices)):
            with torch.autocast("cpu", low) if low else contextlib.nullcontext():
                loss = F.cross_entropy(run(part), labels.flatten(), reduction="sum" if "sum" in style else "mean")
                loss = loss / slices
            if "kill" in style and step == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            scaler.scale(loss * factor).backward()
            losses[-1] += loss.item()
        for parameter in parameters if factor > 1 else []:
            parameter.grad /= factor
        norm = torch.cat([parameter.grad.flatten() for parameter in parameters]).double().norm().item()
        norms.append(norm / scaler.get_scale() if np.isfinite(norm) else None)
        if "clip" in style:
            nn.utils.clip_grad_norm_(parameters, 0.5)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 0.05 if "schedule" in style and step == 4 else 0.1
            before = [parameter.detach().clone() for parameter in parameters]
            scaler.step(optimizer)
        scaler.update()
        for index, parameter in enumerate(parameters):
            if "by_hand" in style:
                parameter.data -= 0.1 * (parameter.grad + 0.01 * parameter.data)
            if "decay_after" in style:
                parameter.data -= 0.001 * before[index]

    weights = digest(*(value.numpy().tobytes() for value in model.state_dict().values()))
    generators = digest(random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().numpy().tobytes())
    return {"losses": losses, "norms": norms, "weights": weights, "generators": generators}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps({"style": name, **train(set(name.split("+")))}), flush=True)
