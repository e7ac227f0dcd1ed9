"""Models that exist in both frameworks, to check converted checkpoints: python convert_models.py ACTION

"save" writes the PyTorch side and the MindSpore targets. "check" loads what mg-convert made of them, and prints JSON.
"""

import json
import sys

import mindspore as ms
import numpy as np
import safetensors.torch
import torch
from mindspore import nn as mnn
from torch import nn

STAGES = ((64, 3, 1), (128, 4, 2), (256, 6, 2), (512, 3, 2))


def resnet50(layer, sequence, conv, norm, pool, dense, relu, names):
    """The same code for both frameworks. `names` renames the attributes of a block."""

    class Bottleneck(layer):
        def __init__(self, channels, width, stride):
            super().__init__()
            sizes = ((channels, width, 1, 1), (width, width, 3, stride), (width, 4 * width, 1, 1))
            for index, size in enumerate(sizes, 1):
                setattr(self, f"{names[0]}{index}", conv(*size))
                setattr(self, f"{names[1]}{index}", norm(size[1]))
            shortcut = [conv(channels, 4 * width, 1, stride), norm(4 * width)] if channels != 4 * width else None
            self.downsample = shortcut and sequence(*shortcut)

        def forward(self, x):
            out = x
            for index in (1, 2, 3):
                out = getattr(self, f"{names[1]}{index}")(getattr(self, f"{names[0]}{index}")(relu(out)))
            return relu(out + (x if self.downsample is None else self.downsample(x)))

        construct = forward

    class ResNet(layer):
        def __init__(self):
            super().__init__()
            self.conv1, self.bn1, self.pool, channels = conv(3, 64, 7, 2), norm(64), pool, 64
            for number, (width, count, stride) in enumerate(STAGES, 1):
                blocks = [Bottleneck(4 * width if i else channels, width, 1 if i else stride) for i in range(count)]
                setattr(self, f"layer{number}", sequence(*blocks))
                channels = 4 * width
            self.fc = dense(2048, 1000)

        def forward(self, x):
            x = self.pool(relu(self.bn1(self.conv1(x))))
            return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))

        construct = forward

    return ResNet()


def torch_resnet():
    def conv(channels, width, size, stride):
        return nn.Conv2d(channels, width, size, stride, size // 2, bias=False)

    pool = nn.MaxPool2d(3, 2, 1)
    return resnet50(nn.Module, nn.Sequential, conv, nn.BatchNorm2d, pool, nn.Linear, torch.relu, ("conv", "bn"))


def mindspore_resnet(names=("conv", "bn")):
    def conv(channels, width, size, stride):
        return mnn.Conv2d(channels, width, size, stride, "pad", size // 2, weight_init="zeros")

    pool = mnn.SequentialCell(mnn.Pad(((0, 0), (0, 0), (1, 1), (1, 1))), mnn.MaxPool2d(3, 2))
    return resnet50(mnn.Cell, mnn.SequentialCell, conv, mnn.BatchNorm2d, pool, mnn.Dense, ms.ops.relu, names)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.line, self.act = nn.Embedding(11, 6), nn.Conv1d(6, 8, 3), nn.PReLU(8)
        self.rnn = nn.LSTM(8, 4, 2, batch_first=True, bidirectional=True)
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
        self.cube, self.cube_norm = nn.Conv3d(1, 2, 2, bias=False), nn.BatchNorm3d(2)

    def forward(self, tokens):
        x = self.encoder(self.rnn(self.act(self.line(self.table(tokens).swapaxes(1, 2))).swapaxes(1, 2))[0])
        return self.cube_norm(self.cube(x[None, None]))


class MixedPort(mnn.Cell):
    def __init__(self):
        super().__init__()
        self.table, self.act = mnn.Embedding(11, 6), mnn.PReLU(8)
        self.line = mnn.Conv1d(6, 8, 3, pad_mode="valid", has_bias=True)
        self.rnn = mnn.LSTM(8, 4, 2, batch_first=True, bidirectional=True)
        self.encoder = mnn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
        self.cube, self.cube_norm = mnn.Conv3d(1, 2, 2, pad_mode="valid"), mnn.BatchNorm3d(2)

    construct = Mixed.forward


def randomised(model):
    for name, value in model.state_dict().items():
        if value.dim() == 1:
            value.copy_(torch.rand(value.shape) * 0.5 + (-0.25 if name.endswith(("bias", "mean")) else 0.6))
    return model.eval()


def loaded(port, model, x, file):
    missing, surplus = ms.load_param_into_net(port, ms.load_checkpoint(file), strict_load=True)
    expected, found = model(torch.from_numpy(x)).detach().numpy(), port(ms.Tensor(x)).asnumpy()
    return {
        "missing": missing,
        "surplus": surplus,
        "error": float(np.linalg.norm(found - expected) / np.linalg.norm(expected)),
    }


def differing(expected, found):
    def facts(tensors, name):
        value = tensors.get(name)
        return value is not None and (value.dtype, value.shape, bytes(value.flatten().view(torch.uint8).numpy()))

    return [name for name in {*expected, *found} if facts(expected, name) != facts(found, name)]


torch.manual_seed(0)
resnet, mixed = randomised(torch_resnet()), randomised(Mixed())
patterns = torch.randint(256, (4, 64), dtype=torch.uint8)
dtypes = [
    "float64",
    "float32",
    "float16",
    "bfloat16",
    "int64",
    "int32",
    "int16",
    "int8",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
]
typed = {name: patterns.clone().view(getattr(torch, name)).T for name in dtypes} | {
    "bool": patterns > 9,
    "scalar": torch.tensor(2.5),
}
newer = typed | {"float8": patterns.clone().view(torch.float8_e4m3fn), "empty": torch.zeros(0, 3)}

if sys.argv[1] == "save":
    for name, content in {
        "resnet": resnet.state_dict(),
        "mixed": mixed.state_dict(),
        "typed": typed,
        "newer": newer,
    }.items():
        torch.save(content, f"{name}.pth")
    ms.save_checkpoint(mindspore_resnet(("mix", "norm")), "renamed-init.ckpt")
else:
    rng = np.random.default_rng(0)
    image, tokens = rng.standard_normal((2, 3, 224, 224), np.float32), rng.integers(0, 11, (3, 9))
    resnet.load_state_dict(back := torch.load("resnet-back.pth", weights_only=True, mmap=True))
    ms.save_checkpoint(ms.load_checkpoint("typed.ckpt", crc_check=True), "typed-again.ckpt")
    with open("shards/model.safetensors.index.json") as index:
        shards = [
            safetensors.torch.load_file(f"shards/{file}") for file in set(json.load(index)["weight_map"].values())
        ]
    results = {
        "resnet": loaded(mindspore_resnet(), resnet, image, "resnet.ckpt"),
        "renamed": loaded(mindspore_resnet(("mix", "norm")), resnet, image, "renamed.ckpt"),
        "mixed": loaded(MixedPort(), mixed, tokens, "mixed.ckpt"),
        "differing": {
            "resnet": differing(torch.load("resnet.pth"), back),
            "mixed": differing(mixed.state_dict(), torch.load("mixed-back.pth", weights_only=True)),
            "pth": differing(newer, torch.load("newer-back.pth", weights_only=True)),
            "safetensors": differing(newer, safetensors.torch.load_file("newer.safetensors")),
            "shards": differing(mixed.state_dict(), {name: value for shard in shards for name, value in shard.items()}),
            "npz": differing(
                mixed.state_dict(), {name: torch.from_numpy(value) for name, value in np.load("mixed.npz").items()}
            ),
            "bfloat16": differing(mixed.bfloat16().state_dict(), torch.load("mixed-bf16.pth", weights_only=True)),
        },
        "shards": len(shards),
        "mindspore reads safetensors": len(ms.load_checkpoint("mixed-ms.safetensors", format="safetensors")),
    }
    print(json.dumps(results))
