"""Trains a small model in each compiled form: compiled.py torch|mindspore [plain].

Each form takes one step. With `plain`, nothing is compiled.
"""

import sys

import numpy as np

COMPILES = "plain" not in sys.argv
X = np.linspace(-1, 1, 12, dtype=np.float32).reshape(4, 3)
Y = np.ones((4, 2), np.float32)


def with_torch():
    import torch

    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    x, y = torch.from_numpy(X), torch.from_numpy(Y)

    def in_place(model):
        model.compile()
        return model

    for form in (torch.compile, torch.jit.script, lambda model: torch.jit.trace(model, x), in_place):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss((form(model) if COMPILES else model)(x), y).backward()
        optimizer.step()


def with_mindspore():
    from mindspore.context import GRAPH_MODE, set_context

    if COMPILES:
        set_context(mode=GRAPH_MODE)

    import mindspore as ms
    from mindspore import nn

    jit = ms.jit if COMPILES else lambda function: function

    class Net(nn.Cell):
        def __init__(self):
            super().__init__()
            self.dense, self.tanh = nn.Dense(3, 2, weight_init="ones", bias_init="zeros"), nn.Tanh()

        @jit
        def construct(self, x):
            return self.tanh(self.dense(x))

    net, loss = Net(), nn.MSELoss()
    optimizer = nn.SGD(net.trainable_params(), 0.1)
    gradients = ms.value_and_grad(lambda x, y: loss(net(x), y), None, optimizer.parameters)

    @jit
    def step(x, y):
        optimizer(gradients(x, y)[1])

    step(ms.Tensor(X), ms.Tensor(Y))
    if COMPILES:
        ms.set_context(mode=ms.GRAPH_MODE)
    nn.TrainOneStepCell(nn.WithLossCell(net, loss), optimizer)(ms.Tensor(X), ms.Tensor(Y))
    data = ms.dataset.NumpySlicesDataset((X, Y), shuffle=False).batch(4)
    ms.Model(net, loss, optimizer).train(1, data)
    print("mode", ms.get_context("mode"))


with_torch() if sys.argv[1] == "torch" else with_mindspore()
