"""Trains one small model for two steps, for other tools to record.

Usage: peer_dumps.py torch|mindspore|graph [--fault NAME] [--msprobe FOLDER TASK LEVEL]
"""

import argparse
import json

import numpy as np

parser = argparse.ArgumentParser()
parser.add_argument("framework")
parser.add_argument("--fault")
parser.add_argument("--msprobe", nargs=3)
args = parser.parse_args()
random = np.random.default_rng(0)
SHAPES = {"fc1.weight": (32, 16), "fc1.bias": (32,), "fc2.weight": (4, 32), "fc2.bias": (4,)}
WEIGHTS = {name: random.normal(0, 0.4, shape).astype(np.float32) for name, shape in SHAPES.items()}
BATCHES = [[random.normal(size=(8, width)).astype(np.float32) for width in (16, 4)] for _ in range(2)]
SLOPE = 0.2 if args.fault == "slope" else 0.1


def in_torch():
    import torch
    from torch import nn

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.fc1, self.act, self.fc2 = nn.Linear(16, 32), nn.LeakyReLU(SLOPE), nn.Linear(32, 4)

        def forward(self, x):
            return self.fc2(self.act(self.fc1(x)))

    net = Net()
    net.load_state_dict({name: torch.tensor(value) for name, value in WEIGHTS.items()})
    optimizer = torch.optim.SGD(net.parameters(), lr=0.05)

    def step(x, y):
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(net(torch.tensor(x)), torch.tensor(y))
        loss.backward()
        optimizer.step()
        return loss.item()

    return net, step


def in_mindspore():
    import mindspore as ms
    from mindspore import nn

    if args.framework == "graph":
        ms.set_context(mode=ms.GRAPH_MODE)

    class Net(nn.Cell):
        def __init__(self):
            super().__init__()
            self.fc1, self.act, self.fc2 = nn.Dense(16, 32), nn.LeakyReLU(SLOPE), nn.Dense(32, 4)

        def construct(self, x):
            return self.fc2(self.act(self.fc1(x)))

    net = Net()
    ms.load_param_into_net(net, {name: ms.Parameter(value, name) for name, value in WEIGHTS.items()})
    train = nn.TrainOneStepCell(nn.WithLossCell(net, nn.MSELoss()), nn.SGD(net.trainable_params(), 0.05)).set_train()
    return net, lambda x, y: float(train(ms.Tensor(x), ms.Tensor(y)))


debugger = None
if args.msprobe:
    if args.framework == "torch":
        from msprobe.pytorch import PrecisionDebugger
    else:
        import mindspore
        from msprobe.mindspore import PrecisionDebugger

        mindspore.mint.norm = lambda x: x.square().sum().sqrt()  # msprobe needs it, and it has no CPU kernel
    folder, task, level = args.msprobe
    with open(f"{folder}.json", "w") as file:
        json.dump({"task": task, "dump_path": folder, "level": level, "rank": [], "step": [], task: {}}, file)
    debugger = PrecisionDebugger(config_path=f"{folder}.json")
net, step = in_torch() if args.framework == "torch" else in_mindspore()
for number, batch in enumerate(BATCHES, 1):
    if debugger:
        debugger.start(model=net)
    print(f"epoch: 1 step: {number}, loss is {step(*batch)}")
    if debugger:
        debugger.stop()
        debugger.step()
