"""One model trained in many styles, as torch_styles.py does: python mindspore_styles.py STYLE..."""

import hashlib
import json
import random
import sys

import mindspore as ms
import numpy as np
from mindspore import amp, mint, nn, ops


class Block(nn.Cell):
    def __init__(self, style):
        super().__init__()
        layers = mint.nn if "mint" in style else nn
        self.fc = mint.nn.Linear(16, 16) if "mint" in style else nn.Dense(16, 16)
        self.norm, self.act, self.squash = nn.BatchNorm1d(16), layers.ReLU(), layers.Tanh()
        self.drop = nn.Dropout(p=0.3 if "dropout" in style else 0.0)

    def construct(self, x):
        y = self.drop(self.act(self.norm(self.fc(x))))
        return x + self.squash(y), {"hidden": y}


class Net(nn.Cell):
    def __init__(self, style):
        super().__init__()
        self.stem = nn.SequentialCell(nn.Dense(8, 16), nn.Tanh())
        if "fused" in style:
            self.stem = nn.SequentialCell(nn.Dense(8, 16, activation="tanh"))
        self.block, self.head = Block(style), nn.Dense(16, 4)
        self.head.bias.requires_grad = "frozen" not in style
        if "recompute" in style:
            self.stem.recompute()

    def construct(self, x):
        return self.head(self.block(self.block(self.stem(x))[0])[0])


class OwnStep(nn.Cell):
    """A training step written as a cell, which holds no optimizer."""

    def __init__(self, network, weights):
        super().__init__(auto_prefix=False)
        self.network, self.gradients_of = network, ms.value_and_grad(network, None, weights)

    def construct(self, x, y):
        return self.gradients_of(x, y)


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def train(style):
    if "unseeded" not in style:
        random.seed(1)
        ms.set_seed(1)
    ms.set_context(mode=ms.GRAPH_MODE if "graph" in style else ms.PYNATIVE_MODE)
    net, rng = Net(style), np.random.default_rng(None if "unseeded" in style else 2)
    weights = net.trainable_params()
    for parameter in [] if "unseeded" in style else net.get_parameters():
        if "moving" not in parameter.name:
            parameter.set_data(ms.Tensor(rng.normal(0, 0.3, parameter.shape), ms.float32))
    batches = [(rng.normal(size=(12, 8)).astype("f"), rng.integers(0, 4, 12, np.int32)) for _ in range(4)]
    criterion = nn.SoftmaxCrossEntropyWithLogits(True, "mean")  # CrossEntropyLoss sums in a varying order
    rate = [0.1] * 4 if "schedule" in style else 0.1
    optimizer = None if "by_hand" in style else nn.SGD(weights, rate, loss_scale=128.0 if "sens" in style else 1.0)
    scaler = amp.StaticLossScaler(1024.0) if "scaler" in style else None
    with_loss = nn.WithLossCell(net, criterion)
    losses, norms = [], []

    def forward(x, y):
        logits = net(x)
        loss = criterion(logits, y)
        return (scaler.scale(loss) if scaler else loss), logits

    gradients_of = ms.value_and_grad(forward, None, weights, has_aux=True)
    own_step = OwnStep(with_loss, weights)

    def step(x, y):
        if "own_cell" in style:
            loss, gradients = own_step(x, y)
        else:
            (loss, _), gradients = gradients_of(x, y)
        if "accumulate" in style:
            gradients = tuple(first + second for first, second in zip(gradients, gradients_of(x, y)[1]))
            loss = 2 * loss
        if scaler:
            loss, gradients = scaler.unscale(loss), scaler.unscale(gradients)
        norms.append(float(np.linalg.norm(np.concatenate([one.asnumpy().ravel() for one in gradients]).astype("d"))))
        if "clip" in style:
            gradients = ops.clip_by_global_norm(gradients, 0.1)
        if optimizer is None:
            for parameter, gradient in zip(weights, gradients):
                ops.assign(parameter, parameter - 0.1 * gradient)
        else:
            optimizer(gradients)
        return loss

    if style & {"cell", "sens", "graph"}:
        step = nn.TrainOneStepCell(with_loss, optimizer, 128.0 if "sens" in style else None)
    if "jit" in style:
        step = ms.jit(nn.TrainOneStepCell(with_loss, optimizer))

    if "model" in style:

        class Losses(ms.Callback):
            def on_train_step_end(self, context):
                losses.append(float(context.original_args().net_outputs))

        dataset = ms.dataset.GeneratorDataset(batches, ["x", "y"], shuffle=False, num_parallel_workers=2)
        ms.Model(net, criterion, optimizer).train(1, dataset, callbacks=Losses())
    for x, y in [] if "model" in style else batches:
        if style & {"evaluate", "inference"}:
            net.set_train(False)
            output = net(ms.Tensor(x[:5]))
        if "inference" in style:
            losses.append(float(output.sum()))
            continue
        net.set_train()
        losses.append(float(step(ms.Tensor(x), ms.Tensor(y))))

    values = digest(*(parameter.asnumpy().tobytes() for parameter in net.get_parameters()))
    generators = digest(random.getstate(), np.random.get_state()[1].tobytes(), ms.get_rng_state().asnumpy().tobytes())
    return {"losses": losses, "norms": norms, "weights": values, "generators": generators}


ms.set_device("CPU")
ms.set_deterministic(True)
if "unseeded" not in sys.argv[1]:
    ms.device_context.cpu.op_tuning.threads_num(1)
for name in sys.argv[1:]:
    print(json.dumps({"style": name, **train(set(name.split("+")))}), flush=True)
