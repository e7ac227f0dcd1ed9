"""One model in either framework, with unseeded weights, data and dropout.

Usage: replayed.py torch|mindspore [STYLE…]
"""

import sys

import numpy as np

styles = set(sys.argv[2:])
faults = "faults" in styles
rng = np.random.default_rng()
batches = [
    (rng.random((16, 3, 8, 8), np.float32), rng.random((16, 20), np.float32))
    for _ in range(7 if "longer" in styles else 5)
]


def in_torch():
    import torch
    from torch import nn

    class Head(nn.Linear):
        def forward(self, x):
            return super().forward(x) * (1.015 if faults else 1)

    class Mix(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner, self.outer = nn.Linear(8 * 64, 32), nn.Linear(32, 32)

        def forward(self, x):
            h = self.inner(x)
            return self.outer(torch.tanh(h) * torch.softmax(h * 2, -1))

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.bn = nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8)
            self.act, self.drop = nn.LeakyReLU(0.2 if faults else 0.1), nn.Dropout(0.3)
            self.mix, self.head = Mix(), Head(32, 20)

        def forward(self, x):
            x = self.drop(self.act(self.bn(self.conv(x)))).flatten(1)
            return self.head(nn.functional.dropout(self.mix(x), 0.1))

    net, criterion = Net(), nn.MSELoss()
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    for x, y in batches:
        with torch.autocast("cpu", torch.bfloat16, enabled="bfloat16" in styles):
            output = net(torch.tensor(x)).float()
        loss = (
            (output - torch.tensor(y)).square().mean() if "own-loss" in styles else criterion(output, torch.tensor(y))
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def in_mindspore():
    import mindspore as ms
    from mindspore import nn, ops

    class Last(nn.Dense):
        def construct(self, x):
            return super().construct(x) * (1.015 if faults else 1)

    class Mix(nn.Cell):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Dense(8 * 64, 32), nn.Dense(32, 32)

        def construct(self, x):
            h = self.first(x)
            return self.second(ops.tanh(h) * ops.softmax(h * 2, 0 if "between" in styles else -1))

    class Net(nn.Cell):
        def __init__(self):
            super().__init__()
            self.stem, self.norm = nn.Conv2d(3, 8, 3, has_bias=True), nn.BatchNorm2d(8)
            self.leaky, self.drop = nn.LeakyReLU(0.2 if faults else 0.1), nn.Dropout(p=0.3)
            self.mix, self.last = Mix(), Last(32, 20)

        def construct(self, x):
            x = self.drop(self.leaky(self.norm(self.stem(x)))).reshape(16, -1)
            return self.last(ops.dropout(self.mix(x), 0.1))

    net = Net().set_train()
    optimizer = nn.SGD(net.trainable_params(), 0.1)
    cell = nn.TrainOneStepCell(nn.WithLossCell(net, nn.MSELoss()), optimizer).set_train() if "cell" in styles else None
    gradients_of = ms.value_and_grad(lambda x, y: ((net(x) - y) ** 2).mean(), None, optimizer.parameters)
    for x, y in batches:
        if cell:
            cell(ms.Tensor(x), ms.Tensor(y))
        else:
            optimizer(gradients_of(ms.Tensor(x), ms.Tensor(y))[1])


{"torch": in_torch, "mindspore": in_mindspore}[sys.argv[1]]()
