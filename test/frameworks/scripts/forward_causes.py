"""Records one forward pass for each JSON line on stdin, and answers each with a line. One process serves all tests.

A job has a `folder`, a `level`, a `framework`, the `shape` of the input, and `layer`: Python code that makes the layer.
It may give the input's `values`.
"""

import json
import math
import sys

import mg_align
import mindspore as ms
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F


def drawn(shape, seed):
    return np.random.default_rng(seed).normal(size=tuple(shape)).astype("float32")


class Attention(nn.Module):
    """Keeps its options in a dict, so that the probe records none and only the numbers can tell."""

    def __init__(self, **options):
        super().__init__()
        self.options = {"scale": 8**-0.5, "base": 1e4, "causal": True, "shared": 2, **options}
        widths = (32, 8 * self.options["shared"], 8 * self.options["shared"])
        if self.options.get("fused"):
            self.qkv = nn.Linear(32, 96, bias=False)
        else:
            self.q, self.k, self.v = (nn.Linear(32, width, bias=False) for width in widths)
        self.out = nn.Linear(32, 32, bias=False)
        self.drop = nn.Dropout(0)
        if self.options.get("bias") == "buckets":
            self.distances = nn.Embedding(8, 4)
        if self.options.get("bias") == "window":
            self.table = nn.Parameter(torch.empty(49, 4))

    def position_bias(self, back):
        """As ALiBi, T5 and Swin make it. Swin's window has 4 × 4 positions."""
        if self.options["bias"] == "slopes":
            return torch.tensor([1 / 4, 1 / 16, 1 / 64, 1 / 256])[:, None, None] * torch.arange(len(back))
        if self.options["bias"] == "buckets":
            return self.distances(back.clamp(-3, 4) + 3).permute(2, 0, 1)
        places = torch.cartesian_prod(torch.arange(4), torch.arange(4))
        down, across = (places[:, None] - places).unbind(-1)
        return self.table.view(7, 7, 4)[down + 3, across + 3].permute(2, 0, 1)

    def rotate(self, x):
        """As a product of complex numbers."""
        angles = torch.arange(x.shape[2])[:, None] * self.options["base"] ** -(torch.arange(4) / 4)
        turn = torch.polar(torch.ones_like(angles), angles)
        if self.options.get("neighbours"):
            return torch.view_as_real(torch.complex(x[..., 0::2], x[..., 1::2]) * turn).flatten(-2)
        turned = torch.complex(x[..., :4], x[..., 4:]) * turn
        return torch.cat([turned.real, turned.imag], -1)

    def forward(self, x, keep=None):
        option = self.options.get
        if option("fused") == "heads":
            parts = self.qkv(x).unflatten(-1, (4, 3, 8)).unbind(-2)
        else:
            flat = self.qkv(x).chunk(3, -1) if option("fused") else [layer(x) for layer in (self.q, self.k, self.v)]
            parts = [part.unflatten(-1, (-1, 8)) for part in flat]
        q, k, v = (
            part.reshape(len(x), -1, x.shape[1], 8) if option("view") else part.transpose(1, 2) for part in parts
        )
        times = 4 // option("shared")
        k, v = (one.repeat(1, times, 1, 1) if option("tiled") else one.repeat_interleave(times, 1) for one in (k, v))
        scores = self.rotate(q) @ self.rotate(k).mT * option("scale")
        if option("cap"):
            scores = option("cap") * torch.tanh(scores / option("cap"))
        back = torch.arange(x.shape[1])[:, None] - torch.arange(x.shape[1])
        if option("bias") and option("factor") != 0:
            bias = self.position_bias(back)
            scores = scores + option("factor", 1) * (bias.mT if option("exchanged") else bias)
        hidden = (back >= option("window", math.inf)) | ((back < 0) & option("causal"))
        if option("padding"):
            hidden = hidden | ~keep[:, None, None]
        weights = scores.masked_fill(hidden, option("fill", -math.inf)).softmax(-1)
        mixed = (self.drop(weights) if option("drops") else weights) @ v
        return self.out((mixed if option("unjoined") else mixed.transpose(1, 2)).reshape(x.shape))


class Table(nn.Module):
    def __init__(self, base=1e4, factor=1, start=0, dtype=torch.float32):
        super().__init__()
        self.options = base, factor, start, dtype

    def forward(self, x):
        base, factor, start, dtype = self.options
        positions = (torch.arange(x.shape[1]) + start).to(dtype).float() / factor
        return torch.outer(positions, base ** -(torch.arange(0, 32, 2) / 32)).repeat(1, 2).cos()


class Wired(nn.Module):
    """Computes `formula` from its input and these layers."""

    def __init__(self, formula, **layers):
        super().__init__()
        self.formula = formula
        for name, layer in (layers or {"norm": nn.LayerNorm(32), "mix": nn.Linear(32, 32)}).items():
            self.add_module(name, layer)

    def forward(self, x):
        return self.formula(self, x)


class Code(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, x):
        return self.formula(x)


class ResetFirstGRU(nn.GRU):
    def forward(self, inputs):
        state, states = torch.zeros(inputs.shape[1], self.hidden_size), []
        weights, biases = self.weight_hh_l0.chunk(3), self.bias_hh_l0.chunk(3)
        for x in inputs:
            parts = F.linear(x, self.weight_ih_l0, self.bias_ih_l0).chunk(3, -1)
            reset, update = (torch.sigmoid(parts[k] + F.linear(state, weights[k], biases[k])) for k in (0, 1))
            state = torch.lerp(torch.tanh(parts[2] + F.linear(reset * state, weights[2], biases[2])), state, update)
            states.append(state)
        return torch.stack(states), state[None]


def padded_batch(layer, x):
    return layer.attention(x, torch.arange(x.shape[1]) < torch.tensor([[12], [12], [7]]))


def attending(**options):
    return Wired(padded_batch, attention=Attention(**options))


def gates_exchanged(gru):
    """Exchanges the first two gates of the input's weight, once the weights are drawn."""
    gru.mend = lambda: gru.weight_ih_l0.data.copy_(gru.weight_ih_l0.data.unflatten(0, (3, -1))[[1, 0, 2]].flatten(0, 1))
    return gru


def lent(name):
    """mint's own class checks and keeps the arguments. PyTorch computes for it, as a CPU lacks mint's kernels."""

    def make(**arguments):
        layer, twin = getattr(ms.mint.nn, name)(**arguments), getattr(nn, name)(**arguments)

        def construct(x):
            for own, theirs in zip(layer.trainable_params(), twin.parameters()):
                theirs.data = torch.tensor(own.asnumpy())
            with torch.no_grad():
                return ms.Tensor(twin.forward(torch.tensor(x.asnumpy())).numpy())

        layer.construct = construct
        return layer

    return make


def weight_like(parameter, index):
    return drawn(parameter.shape, index + 1) / math.sqrt(parameter.shape[-1])


def forward(job):
    x = np.reshape(job["values"], job["shape"]).astype("float32") if "values" in job else drawn(job["shape"], 0)
    if job["framework"] == "torch":
        model = nn.Sequential(*eval(f"[{job['layer']}]"))
        for index, parameter in enumerate(model.parameters()):
            parameter.data = torch.tensor(weight_like(parameter, index))
        if hasattr(model[0], "mend"):
            model[0].mend()
        with torch.no_grad():
            model(torch.tensor(x))
    else:
        model = ms.nn.SequentialCell(eval(f"[{job['layer']}]", {"nn": ms.nn, "mint": ms.mint, "lent": lent}))
        for index, parameter in enumerate(model.trainable_params()):
            parameter.set_data(ms.Tensor(weight_like(parameter, index)))
        model(ms.Tensor(x))


if __name__ == "__main__":
    for line in sys.stdin:
        job = json.loads(line)
        mg_align.start(job["folder"], level=job["level"])
        try:
            forward(job)
            answer = {}
        except Exception as error:
            answer = {"error": repr(error)}
        mg_align.stop()
        print("answer", json.dumps(answer), flush=True)
