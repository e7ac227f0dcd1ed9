"""Trains three steps, converts the checkpoint, and trains three more in both frameworks. Usage: resume.py MG_CONVERT…

For each optimizer it prints how far the resumed weights are from the uninterrupted ones, relative to their updates.
"""

import json
import subprocess
import sys

import mindspore as ms
import numpy as np
import torch
from mindspore import nn
from mindspore.experimental import optim

BATCHES = np.random.default_rng(0).normal(size=(6, 4, 2, 5)).astype(np.float32)
ADAM, SGD = {"lr": 0.01, "betas": (0.8, 0.9)}, {"lr": 0.01, "momentum": 0.9}
OPTIMIZERS = {
    "nn.Adam": (lambda p: torch.optim.Adam(p, **ADAM), lambda p: nn.Adam(p, 0.01, 0.8, 0.9)),
    "optim.Adam": (lambda p: torch.optim.Adam(p, **ADAM), lambda p: optim.Adam(p, **ADAM)),
    "optim.AdamW": (
        lambda p: torch.optim.AdamW(p, **ADAM, amsgrad=True),
        lambda p: optim.AdamW(p, **ADAM, amsgrad=True),
    ),
    "nn.SGD": (lambda p: torch.optim.SGD(p, **SGD), lambda p: nn.SGD(p, 0.01, 0.9)),
    "nn.Momentum": (lambda p: torch.optim.SGD(p, **SGD), lambda p: nn.Momentum(p, 0.01, 0.9)),
    "optim.SGD": (lambda p: torch.optim.SGD(p, **SGD), lambda p: optim.SGD(p, **SGD)),
}


class Torch:
    file = "state.pth"

    def __init__(self, name):
        layers = torch.nn
        self.model = layers.Sequential(layers.Conv1d(2, 3, 2), layers.Tanh(), layers.LayerNorm(4), layers.Linear(4, 4))
        self.optimizer = OPTIMIZERS[name][0](self.model.parameters())

    def train(self, batches):
        for batch in batches:
            self.optimizer.zero_grad()
            self.model(torch.from_numpy(batch)).sin().mean().backward()
            self.optimizer.step()
        return np.concatenate([one.detach().numpy().ravel() for one in self.model.parameters()])

    def save(self):
        torch.save({"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}, self.file)

    def load(self):
        saved = torch.load(self.file, weights_only=True)
        self.model.load_state_dict(saved["model"])
        for name, parameter in self.model.named_parameters():
            self.optimizer.state[parameter] = saved["optimizer"][name]


class MindSpore:
    file = "state.ckpt"

    def __init__(self, name):
        first = nn.Conv1d(2, 3, 2, pad_mode="valid", has_bias=True)
        self.model = nn.SequentialCell(first, nn.Tanh(), nn.LayerNorm((4,), epsilon=1e-5), nn.Dense(4, 4))
        self.optimizer = OPTIMIZERS[name][1](self.model.trainable_params())

    def train(self, batches):
        differentiated = ms.grad(lambda x: self.model(x).sin().mean(), None, self.optimizer.parameters)
        for batch in batches:
            self.optimizer(differentiated(ms.Tensor(batch)))
        return np.concatenate([one.asnumpy().ravel() for one in self.model.trainable_params()])

    def save(self):
        ms.save_checkpoint(nn.TrainOneStepCell(self.model, self.optimizer), self.file)

    def load(self):
        saved = ms.load_checkpoint(self.file)
        assert ms.load_param_into_net(self.model, saved)[0] == []
        assert set(ms.load_param_into_net(self.optimizer, saved)[0]) <= {"learning_rate", "momentum"}


errors = {}
for name in OPTIMIZERS:
    for source, target, flag in ((Torch, MindSpore, name), (MindSpore, Torch, "pytorch")):
        first, resumed = source(name), target(name)
        start = first.train(BATCHES[:3])
        first.save()
        subprocess.run([*sys.argv[1:], first.file, resumed.file, "--optimizer", flag, "--overwrite"], check=True)
        resumed.load()
        expected = first.train(BATCHES[3:])
        error = np.linalg.norm(resumed.train(BATCHES[3:]) - expected) / np.linalg.norm(expected - start)
        errors[f"{name} from {source.__name__}"] = float(error)
print(json.dumps(errors))
