"""A tiny model in PyTorch and its MindSpore port, for the runs in test/fixtures: tiny_port.py FRAMEWORK [FAULT]"""

import sys

import numpy as np

fault = sys.argv[2] if len(sys.argv) > 2 else None
rng = np.random.default_rng(0)
shapes = [(12, 6), (12,), (12,), (12,), (12, 12), (12,), (12,), (12,), (3, 12), (3,)]
weights = [(rng.normal(size=shape) * 0.3 + (index in (2, 6))).astype("f") for index, shape in enumerate(shapes)]
batches = [(rng.normal(size=(16, 6)).astype("f"), rng.integers(0, 3, 16, np.int32)) for _ in range(4)]


def pytorch():
    import torch
    from torch import nn

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.fc1, self.bn, self.act = nn.Linear(6, 12), nn.BatchNorm1d(12), nn.GELU()
            self.fc2, self.ln, self.squash, self.fc3 = nn.Linear(12, 12), nn.LayerNorm(12), nn.Tanh(), nn.Linear(12, 3)

        def forward(self, x):
            x = self.act(self.bn(self.fc1(x)))
            return self.fc3(x + self.squash(self.ln(self.fc2(x))))

    net = Net()
    for parameter, values in zip(net.parameters(), weights):
        parameter.data = torch.tensor(values)
    optimizer = torch.optim.SGD(net.parameters(), 0.1, weight_decay=1e-3)
    for x, y in batches[:3]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(torch.tensor(x)), torch.tensor(y).long()).backward()
        optimizer.step()


def mindspore():
    import mindspore as ms
    from mindspore import nn, ops

    class WrongTanh(nn.Cell):
        def construct(self, x):
            return ops.tanh(x)

        def bprop(self, x, out, dout):
            return (dout * (1 - out),)

    class Port(nn.Cell):
        def __init__(self):
            super().__init__()
            self.stem = nn.Dense(6, 12)
            self.stem_norm = nn.BatchNorm1d(12, momentum=0.1 if fault == "momentum" else 0.9)
            self.gelu = nn.GELU(approximate=fault == "gelu")
            norm = nn.LayerNorm((12,), epsilon=1e-7 if fault == "epsilon" else 1e-5)
            self.branch = nn.SequentialCell(nn.Dense(12, 12), norm, WrongTanh() if fault == "backward" else nn.Tanh())
            self.head = nn.Dense(12, 3)

        def construct(self, x):
            x = self.gelu(self.stem_norm(self.stem(x)))
            return self.head(x * (1.001 if fault == "between" else 1) + self.branch(x))

    net = Port()
    for index, parameter in enumerate(net.trainable_params()):
        parameter.set_data(
            ms.Tensor(weights[index].T.copy() if (fault, index) == ("transposed", 4) else weights[index])
        )
    optimizer = nn.SGD([{"params": net.trainable_params(), "weight_decay": 0.0 if fault == "decay" else 1e-3}], 0.1)
    step = nn.TrainOneStepCell(nn.WithLossCell(net, nn.CrossEntropyLoss()), optimizer).set_train()
    for x, y in batches[1:] if fault == "batch" else batches[:3]:
        step(ms.Tensor(x), ms.Tensor(y))


{"pytorch": pytorch, "mindspore": mindspore}[sys.argv[1]]()
