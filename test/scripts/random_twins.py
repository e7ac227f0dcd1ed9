"""Random small PyTorch models, each with the layers of its TF.js counterpart.

Usage: random_twins.py FOLDER COUNT SEED [--check]

Writes twins.pth, with a state dict for each model, and twins.json.gz, with the TF.js layers, an input and PyTorch's
output. With --check it then prints a line and waits for one, loads FOLDER/back-N.pth into each model, and prints the
largest errors.
"""

import gzip
import json
import math
import random
import sys
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn


@dataclass
class Value:
    """A tensor of both models. PyTorch has an image's channels first; TF.js has them last if `last` is set."""

    index: int
    shape: tuple
    image: bool = False
    last: bool = False


class Twin(nn.Module):
    def __init__(self, rng):
        super().__init__()
        self.rng, self.parts, self.steps, self.layers = rng, nn.ModuleList(), [], []
        pick = rng.randint
        kind = rng.choice(["image"] * 4 + ["vector", "vector", "words", "sequence"])
        if kind == "image":
            rank = rng.choice([1, 2, 2, 2, 3])
            self.x = torch.randn(2, pick(2, 3), *[pick(4, 4 if rank == 3 else 6) for _ in range(rank)])
            first = rank == 2 and rng.random() < 0.3
            self.input = Value(0, self.x.shape[1:], True, not first)
        else:
            self.x = (
                torch.randint(7, (2, 4)) if kind == "words" else torch.randn((2, 5) if kind == "vector" else (2, 4, 3))
            )
            self.input = Value(0, self.x.shape[1:])
        self.values = [self.x]
        self.output = self.vector(getattr(self, f"from_{kind}")(self.input))

    def forward(self, x):
        values = [x]
        for function, inputs in self.steps:
            values.append(function(*[values[index] for index in inputs]))
        return values[self.output.index]

    def add(self, function, layers, *inputs, **layout):
        """One step of PyTorch, and the TF.js layers that do the same, as (function's name, arguments)."""
        if isinstance(function, nn.Module):
            self.own(function)
        indexes = [value.index for value in inputs]
        self.steps.append((function, indexes))
        self.values.append(function(*[self.values[index] for index in indexes]))
        nested = len(inputs) == 1 and self.rng.random() < 0.15 and self.rng.choice(["sequential", "model"])
        self.layers.append({"layers": layers, "inputs": indexes, "nested": nested})
        layout = {"image": inputs[0].image, "last": inputs[0].last, **layout}
        return Value(len(self.steps), self.values[-1].shape[1:], **layout)

    def own(self, module):
        for name, tensor in module.eval().state_dict().items():
            if tensor.is_floating_point():
                spread = 1.5 / math.sqrt(tensor[0].numel()) if tensor.ndim > 1 else 0.7
                tensor.copy_(torch.rand_like(tensor) + 0.5 if "var" in name else torch.randn_like(tensor) * spread)
        self.parts.append(module)
        return module

    def dense(self, x, units):
        bias = self.rng.random() < 0.8
        return self.add(nn.Linear(x.shape[-1], units, bias), [("dense", {"units": units, "useBias": bias})], x)

    def convolution(self, x, filters=None):
        rng, rank, channels = self.rng, len(x.shape) - 1, x.shape[0]
        kinds = ["plain"] + (["depthwise", "separable", "transposed"] if rank == 2 and x.last and not filters else [])
        kind, filters = rng.choice(kinds), filters or rng.randint(2, 4)
        size = [rng.randint(1, min(2, length)) for length in x.shape[1:]]
        stride, copies = rng.choice([1, 1, 2]), rng.randint(1, 2)
        config = {"kernelSize": size, "strides": stride, "dataFormat": "channelsLast" if x.last else "channelsFirst"}
        spread = (
            nn.Conv2d(channels, channels * copies, size, stride, groups=channels, bias=kind == "depthwise")
            if rank == 2
            else None
        )
        if kind == "depthwise":
            return self.add(spread, [("depthwiseConv2d", {**config, "depthMultiplier": copies})], x)
        if kind == "separable":
            module = nn.Sequential(spread, nn.Conv2d(channels * copies, filters, 1))
            return self.add(module, [("separableConv2d", {**config, "depthMultiplier": copies, "filters": filters})], x)
        config |= {"filters": filters, "useBias": rng.random() < 0.7}
        if kind == "transposed":
            module = nn.ConvTranspose2d(channels, filters, size, bias=config["useBias"])
            return self.add(module, [("conv2dTranspose", {**config, "strides": 1})], x)
        module = getattr(nn, f"Conv{rank}d")(channels, filters, size, stride, bias=config["useBias"])
        return self.add(module, [(f"conv{rank}d", config)], x)

    def elementwise(self, x):
        """Layers that keep the shape of an image or a vector."""
        rank = len(x.shape)
        # TF.js has no batch normalisation of volumes.
        kind = self.rng.choice(["tanh", "dropout", "prelu", "layerNorm"] + ["batchNorm"] * (rank < 4))
        if kind == "tanh":
            return self.add(torch.tanh, [("activation", {"activation": "tanh"})], x)
        if kind == "dropout":
            return self.add(nn.Dropout(), [("dropout", {"rate": 0.5})], x)
        if kind == "prelu":
            shared = list(range(1, rank) if x.last else range(2, rank + 1))
            return self.add(nn.PReLU(x.shape[0]), [("prelu", {"sharedAxes": shared})], x)
        if kind == "layerNorm" and rank < 4:
            return self.add(
                nn.LayerNorm(x.shape, 1e-3), [("layerNormalization", {"axis": list(range(1, rank + 1))})], x
            )
        if kind == "batchNorm" and (x.last or rank == 1):
            module = (nn.BatchNorm2d if rank == 3 else nn.BatchNorm1d)(x.shape[0], 1e-3)
            return self.add(module, [("batchNormalization", {})], x)
        return x

    def from_image(self, x, may_branch=True):
        rng = self.rng
        x = self.convolution(x)
        for _ in range(rng.randint(0, 2)):
            x = rng.choice([self.elementwise, self.elementwise, self.convolution, self.resample])(x)
        choice = rng.random() if may_branch else 1
        if choice < 0.25:
            branches = [self.flatten(self.elementwise(self.convolution(x, filters))) for filters in (5, 6)]
            joined = [branches[0], self.flatten(x), branches[1]] if rng.random() < 0.5 else branches
            return self.add(lambda *parts: torch.cat(parts, 1), [("concatenate", {})], *joined)
        if choice < 0.4:
            layers = [("concatenate", {"axis": -1 if x.last else 1})]
            x = self.add(lambda *parts: torch.cat(parts, 1), layers, x, self.elementwise(x))
        elif choice < 0.55 and len(x.shape) == 2:
            return self.from_sequence(self.add(lambda t: t.transpose(1, 2), [], x, image=False, last=False))
        return self.flatten(x)

    def resample(self, x):
        rank = len(x.shape) - 1
        config = {"dataFormat": "channelsLast" if x.last else "channelsFirst"}
        if rank == 2 and x.last and self.rng.random() < 0.5:
            return self.add(nn.ZeroPad2d((0, 1, 1, 1)), [("zeroPadding2d", {"padding": [[1, 1], [0, 1]]})], x)
        if min(x.shape[1:]) < 2 or not x.last:
            return x
        return self.add(getattr(nn, f"MaxPool{rank}d")(2), [(f"maxPooling{rank}d", {**config, "poolSize": 2})], x)

    def flatten(self, x):
        rank = len(x.shape)
        ways = [[("flatten", {})]] * 2 + [[("reshape", {"targetShape": [math.prod(x.shape)]})]]
        if x.last:
            ways.append([("permute", {"dims": [rank, *range(1, rank)]}), ("flatten", {})])
        elif x.image:
            ways.append([("flatten", {"dataFormat": "channelsFirst"})])
        if x.last and rank < 4 and self.rng.random() < 0.1:
            layers = [(f"globalAveragePooling{rank - 1}d", {})]
            return self.add(lambda t: t.flatten(2).mean(2), layers, x, image=False, last=False)
        return self.add(nn.Flatten(), self.rng.choice(ways), x, image=False, last=False)

    def from_vector(self, x):
        channels, *pixels = shape = [self.rng.randint(2, 3) for _ in range(self.rng.randint(2, 3))]
        x = self.elementwise(self.dense(x, math.prod(shape)))
        ways = [
            [("reshape", {"targetShape": [*pixels, channels]})],
            [("reshape", {"targetShape": shape}), ("permute", {"dims": [*range(2, len(shape) + 1), 1]})],
        ]
        image = self.add(nn.Unflatten(1, shape), self.rng.choice(ways), x, image=True, last=True)
        return self.from_image(self.elementwise(image), may_branch=False)

    def from_words(self, x):
        x = self.add(nn.Embedding(7, 3), [("embedding", {"inputDim": 7, "outputDim": 3})], x)
        if self.rng.random() < 0.5:
            return self.from_sequence(x)
        return self.from_image(self.add(lambda t: t.transpose(1, 2), [], x, image=True, last=True))

    def from_sequence(self, x):
        rng = self.rng
        name, units, depth, both = (
            rng.choice(["lstm", "simpleRNN"]),
            rng.randint(2, 3),
            rng.randint(1, 2),
            rng.random() < 0.5,
        )
        module = self.own(
            (nn.LSTM if name == "lstm" else nn.RNN)(x.shape[1], units, depth, batch_first=True, bidirectional=both)
        )
        config = {"units": units, "returnSequences": True, "recurrentInitializer": "zeros"}
        layer = (name, {**config, "recurrentActivation": "sigmoid"} if name == "lstm" else config)
        layers = [("bidirectional", {"layer": layer, "mergeMode": "concat"}) if both else layer] * depth
        x = self.add(lambda t: module(t)[0], layers, x)
        if rng.random() < 0.4:
            x = self.add(nn.Linear(x.shape[1], 3), [("timeDistributed", {"layer": ("dense", {"units": 3})})], x)
        return self.flatten(x)

    def vector(self, x):
        for _ in range(self.rng.randint(0, 2)):
            x = self.elementwise(x)
        if x.shape[0] < 20 and self.rng.random() < 0.5:
            x = self.add(torch.add, [("add", {})], x, self.dense(x, x.shape[0]))
        return self.dense(x, 2)


def main(folder, count, seed):
    torch.manual_seed(seed)
    torch.set_grad_enabled(False)
    rng = random.Random(seed)
    twins = [Twin(rng).eval() for _ in range(count)]
    folder.mkdir(parents=True, exist_ok=True)
    torch.save({f"model{index}": twin.state_dict() for index, twin in enumerate(twins)}, folder / "twins.pth")
    described = [
        {
            "steps": twin.layers,
            "x": (twin.x.movedim(1, -1) if twin.input.last else twin.x).tolist(),
            "y": twin(twin.x).flatten().tolist(),
        }
        for twin in twins
    ]
    (folder / "twins.json.gz").write_bytes(gzip.compress(json.dumps(described).encode(), mtime=0))
    if "--check" not in sys.argv:
        return
    print("written", flush=True)
    sys.stdin.readline()
    errors = []
    for index, twin in enumerate(twins):
        expected = twin(twin.x)
        for parameter in twin.parameters():
            parameter.zero_()
        twin.load_state_dict(torch.load(folder / f"back-{index}.pth"))
        errors.append((twin(twin.x) - expected).abs().max().item())
    print(json.dumps(errors))


main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
