"""One language model, stored and written in many ways, each recorded into a folder of its name.

Usage: torch_forms.py VARIANT..., where a variant is options joined by "+". Every variant draws the same weights first
and then changes their form, so those without a fault compute the same function. Each also writes its losses to
VARIANT.json, which shows that without mg-align.
"""

import json
import pathlib
import sys

import mg_align
import torch
import torch.nn.functional as F
from torch import nn

VOCABULARY, WIDTH, HIDDEN, HEADS, LENGTH = 40, 16, 24, 2, 10
PADDING = 3
HEAD = WIDTH // HEADS
# The order that turns a head whose halves are paired into one whose neighbours are.
NEIGHBOURS = torch.arange(HEAD).view(2, -1).T.flatten()


class Gain(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.has = has
        values = 1 + 0.1 * torch.randn(WIDTH)
        self.weight = nn.Parameter(
            values.log() if has("log_gain") else values - int(has("shifted") or has("shift_lost"))
        )

    def forward(self, x):
        gain = self.weight.exp() if self.has("log_gain") else self.weight + self.has("shifted")
        return x * torch.rsqrt(x.square().mean(-1, True) + 1e-6) * gain


class Rotary(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.base, self.interleaved = 500 if has("base") else 100, has("interleaved") or has("interleaved_angles")

    def forward(self, positions):
        angles = positions[:, None] * self.base ** -(torch.arange(HEAD) % (HEAD // 2) / (HEAD // 2))
        angles = angles[:, NEIGHBOURS] if self.interleaved else angles
        return angles.cos(), angles.sin()


class Attention(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.has = has
        self.q, self.k, self.v, self.o = (nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(4))
        for layer in (self.q, self.k):
            layer.weight.data *= 0.2  # so that a wrong rotation changes the result only a little
            if has("interleaved") or has("interleaved_rows"):
                layer.weight.data = layer.weight.data.view(HEADS, HEAD, WIDTH)[:, NEIGHBOURS].flatten(0, 1)

    def rotate(self, x, cos, sin):
        if self.has("interleaved"):
            return x * cos + torch.stack([-x[..., 1::2], x[..., ::2]], -1).flatten(-2) * sin
        return x * cos + torch.cat([-x[..., HEAD // 2 :], x[..., : HEAD // 2]], -1) * sin

    def forward(self, x, mask, angles):
        q, k, v = (layer(x).unflatten(-1, (HEADS, HEAD)).transpose(1, 2) for layer in (self.q, self.k, self.v))
        scale = 1.0 if self.has("unscaled") else None
        mixed = F.scaled_dot_product_attention(self.rotate(q, *angles), self.rotate(k, *angles), v, mask, scale=scale)
        return self.o(mixed.transpose(1, 2).flatten(2))


class TransposedLinear(nn.Module):
    def __init__(self, source):
        super().__init__()
        self.weight, self.bias = nn.Parameter(source.weight.detach().T.clone()), source.bias

    def forward(self, x):
        return F.linear(x, self.weight.T, self.bias)


class MLP(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.has = has
        self.up, self.down = nn.Linear(WIDTH, HIDDEN), nn.Linear(HIDDEN, WIDTH)
        self.act = nn.ReLU() if has("relu") else nn.GELU("tanh" if has("tanh_gelu") else "none")
        nn.init.zeros_(self.up.bias)
        order = torch.arange(HIDDEN).roll(5).flip(0)
        if has("permuted") or has("half_permuted"):
            self.up.weight.data = self.up.weight.data[order]
        if has("permuted"):
            self.down.weight.data = self.down.weight.data[:, order]

    def forward(self, x):
        hidden = self.act(self.up(x))
        return self.down(hidden.flip(-1) if self.has("flipped") else hidden) * (not self.has("discarded"))


class Block(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.norm1, self.attention, self.norm2, self.mlp = Gain(has), Attention(has), Gain(has), MLP(has)
        self.scale = nn.Parameter(torch.full([WIDTH], 1e-7 if has("muted") else 1.0))
        if has("transposed"):
            self.attention.o = TransposedLinear(self.attention.o)
        if has("transposed_only"):
            self.attention.o.weight.data = self.attention.o.weight.data.T.clone()

    def forward(self, x, mask, angles):
        x = x + self.attention(self.norm1(x), mask, angles)
        return x + self.scale * self.mlp(self.norm2(x))


class Model(nn.Module):
    def __init__(self, has):
        super().__init__()
        self.has = has
        self.embed, self.rotary = nn.Embedding(VOCABULARY, WIDTH), Rotary(has)
        self.blocks = nn.ModuleList([Block(has), Block(has)])
        self.head = nn.Linear(WIDTH, VOCABULARY, bias=False)
        if has("tied") or has("copied"):
            self.head.weight = self.embed.weight if has("tied") else nn.Parameter(self.embed.weight.detach().clone())
        for layer in (self.embed, self.head) if has("padded") else ():
            layer.weight = nn.Parameter(torch.cat([layer.weight.detach(), torch.randn(8, WIDTH)]))
        if has("unused") or has("side_branch"):
            self.pooler = nn.Linear(WIDTH, WIDTH)
        if has("temperature"):
            self.temperature = nn.Parameter(torch.ones(()))

    def forward(self, ids):
        mask = torch.ones(LENGTH, LENGTH, dtype=torch.bool).tril()
        if self.has("left_padding"):
            mask[:, :PADDING] = False
        if self.has("additive_mask"):
            # A padded position attends to nothing under -inf, and to everything under a finite fill.
            mask = torch.zeros(LENGTH, LENGTH).masked_fill(~mask, -1e9 if self.has("left_padding") else -torch.inf)
        x, angles = self.embed(ids) * (1.02 if self.has("scaled_embedding") else 1), self.rotary(torch.arange(LENGTH))
        for block in self.blocks:
            x = block(x, mask, angles)
        if self.has("side_branch"):
            self.pooler(x)
        logits = self.head(x * (1.001 if self.has("late_factor") else 1))[..., :VOCABULARY]
        return logits * self.temperature if self.has("temperature") else logits


def optimizer_for(model, has):
    # Decay pulls a gain that is stored less 1 towards 1, not 0, so gains have none.
    groups = [
        {"params": [one for one in model.parameters() if (one.ndim > 1) == decayed], "weight_decay": 0.01 * decayed}
        for decayed in (True, False)
    ]
    if has("sgd"):
        return torch.optim.SGD(groups, 0.05, momentum=0.9)
    return torch.optim.AdamW(groups, 2e-3 if has("faster") else 1e-3, betas=(0.9, 0.95 if has("beta") else 0.999))


def run(variant):
    has = variant.split("+").__contains__
    torch.manual_seed(0)
    batches = [torch.randint(VOCABULARY, (4, LENGTH + 1)) for _ in range(30)]
    model = Model(has)
    optimizer, losses = optimizer_for(model, has), []
    mg_align.start(variant, steps="1" if has("one_step") else "1,2")
    for step, ids in enumerate(batches[: 30 if has("long") else 2 if has("short") else 4], 1):
        if has("restarted") and step == 12:
            optimizer = optimizer_for(model, has)
        with torch.set_grad_enabled(not has("inference")):
            start = PADDING * has("left_padding")
            logits, labels = model(ids[:, :-1])[:, start:], ids[:, 1 + start :]
            loss = F.cross_entropy(logits.flatten(0, 1), labels.flatten(), label_smoothing=0.1 * has("smoothed"))
        losses.append(loss.item())
        if has("inference"):
            continue
        optimizer.zero_grad()
        loss.backward()
        if has("summed"):
            model.head.weight.grad = model.embed.weight.grad = model.head.weight.grad + model.embed.weight.grad
        optimizer.step()
    mg_align.stop()
    pathlib.Path(f"{variant}.json").write_text(json.dumps(losses))


for name in sys.argv[1:]:
    run(name)
