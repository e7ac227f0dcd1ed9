"""One model written in several ways, each recorded into a folder of its name: torch_rewrites.py VARIANT..."""

import sys

import mg_align
import torch
import torch.nn.functional as F
from torch import nn


class Attention(nn.Module):
    def __init__(self, source, has):
        super().__init__()
        self.q, self.k, self.v, self.o = (nn.Linear(16, 16) for _ in range(4))
        parts = zip(source.in_proj_weight.chunk(3), source.in_proj_bias.chunk(3))
        for layer, (weight, bias) in zip((self.q, self.k, self.v), parts):
            layer.load_state_dict({"weight": weight, "bias": bias})
        self.o.load_state_dict(source.out_proj.state_dict())
        self.v.weight.requires_grad = not has("frozen")
        self.scale = 1.0 if has("unscaled") else None

    def forward(self, x, *_):
        q, k, v = (layer(x).unflatten(2, (2, 8)).transpose(1, 2) for layer in (self.q, self.k, self.v))
        return (self.o(F.scaled_dot_product_attention(q, k, v, scale=self.scale).transpose(1, 2).flatten(2)),)


class Net(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.has = has
        self.embed = nn.Linear(5, 16)
        self.attention = nn.MultiheadAttention(16, 2, batch_first=not has("sequence_first"))
        self.norm, self.head = nn.BatchNorm1d(16), nn.Linear(16, 4)
        if has("split"):
            self.attention = Attention(self.attention, has)

    def forward(self, x):
        x = self.embed(x.transpose(0, 1) if self.has("sequence_first") else x)
        x = (x + self.attention(x, x, x)[0]).mean(0 if self.has("sequence_first") else 1)
        logits = self.head(self.norm(x))
        return logits.log_softmax(1) if self.has("log_softmax") else logits


def train(variant):
    has = variant.split("+").__contains__
    torch.manual_seed(0)
    batches = [(torch.randn(12, 6, 5), torch.randint(4, (12,))) for _ in range(6)]
    teacher, model = nn.Sequential(nn.Flatten(), nn.Linear(30, 4)), Net(has)
    teacher[1].bias.data += has("other_teacher")
    if has("lbfgs"):
        optimizer = torch.optim.LBFGS(model.parameters(), 0.4 if has("slower") else 0.5, max_iter=3)
    elif has("sgd"):
        optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9, dampening=0.01 * has("dampened"))
    else:
        optimizer = torch.optim.AdamW(model.parameters())
    mg_align.start(variant, steps="5" if has("late") else "1,2")
    for x, y in batches:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            with torch.no_grad():
                target = teacher(x).softmax(1) if has("teacher") else y
            loss = F.cross_entropy(model(x), target, label_smoothing=0.1 * has("smoothed"))
            loss.backward()
            return loss

        optimizer.step(closure)
        if has("validate_in_training_mode"):
            with torch.no_grad():
                model(x + 1)
    mg_align.stop()


for name in sys.argv[1:]:
    train(name)
