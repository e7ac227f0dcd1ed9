"""Writes test/fixtures/optimizers, checkpoints with the state of real optimizers: python make_optimizers.py FOLDER"""

import inspect
import os
import sys

import mindspore as ms
import torch
from mindspore import mint, nn
from mindspore.experimental import optim

os.makedirs(os.path.join(sys.argv[1], "stock"))
os.chdir(sys.argv[1])
WRAPPERS = {"Optimizer", "LARS", "OptTFTWrapper", "FusedAdamW"}  # the last cannot be built on a CPU
SETTINGS = {"learning_rate": 0.1, "lr": 0.1, "momentum": 0.9, "amsgrad": True, "centered": True, "beta1": 0.9}

for family, module in {"nn": nn, "optim": optim, "mint": mint.optim}.items():
    for name, kind in vars(module).items():
        if inspect.isclass(kind) and name not in WRAPPERS and any(one.__name__ == "Optimizer" for one in kind.__mro__):
            model = nn.SequentialCell(nn.Dense(2, 2))
            known = ["learning_rate", "momentum"] if name == "Momentum" else inspect.signature(kind.__init__).parameters
            settings = {key: value for key, value in SETTINGS.items() if key in known}
            optimizer = kind(model.trainable_params(), **({"learning_rate": 0.1} if name == "Lamb" else settings))
            training = nn.TrainOneStepCell(nn.WithLossCell(model, nn.MSELoss()), optimizer)
            ms.save_checkpoint(training, f"stock/{family}.{name}.ckpt")


def save(file, make_optimizer):
    """After two steps in which each gradient is its parameter's place in the model, from 1."""
    model = torch.nn.Sequential(torch.nn.Conv1d(2, 3, 2), torch.nn.LayerNorm(3))
    optimizer = make_optimizer(model)
    for _ in range(2):
        for place, parameter in enumerate(model.parameters(), 1):
            parameter.grad = torch.full_like(parameter, place)
        optimizer.step()
    torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict(), "epoch": 1}, file)


def gains_first(parameters):
    first, second, gain, last = parameters
    return [{"params": [gain]}, {"params": [first, second, last]}]


save("adam.pth", lambda model: torch.optim.Adam(model.parameters(), betas=(0.5, 0.75)))
save("named-groups.pth", lambda model: torch.optim.Adam(gains_first(model.named_parameters()), betas=(0.5, 0.75)))
save("groups.pth", lambda model: torch.optim.Adam(gains_first(model.parameters())))
save("rmsprop.pth", lambda model: torch.optim.RMSprop(model.parameters()))
