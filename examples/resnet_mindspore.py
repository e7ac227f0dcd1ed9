"""resnet_torch.py ported to MindSpore, with other names, and trained by Model.train."""

import inputs
import mindspore as ms
from mindspore import nn, ops

args = inputs.arguments(__doc__, ["bn-momentum", "no-weight-decay", "other-batch"])


def conv(channels, width, size, stride=1):
    return nn.Conv2d(channels, width, size, stride, pad_mode="pad", padding=size // 2)


def norm(width):
    # PyTorch's momentum is the weight of the new value; MindSpore's is that of the old.
    return nn.BatchNorm2d(width, momentum=0.1 if args.fault == "bn-momentum" else 0.9)


class Residual(nn.Cell):
    def __init__(self, channels, width, stride):
        super().__init__()
        self.reduce, self.reduce_norm = conv(channels, width, 1), norm(width)
        self.mix, self.mix_norm = conv(width, width, 3, stride), norm(width)
        self.expand, self.expand_norm = conv(width, 4 * width, 1), norm(4 * width)
        self.act = nn.ReLU()
        self.shortcut = None
        if stride != 1 or channels != 4 * width:
            self.shortcut = nn.SequentialCell(conv(channels, 4 * width, 1, stride), norm(4 * width))

    def construct(self, x):
        identity = x if self.shortcut is None else self.shortcut(x)
        out = self.act(self.reduce_norm(self.reduce(x)))
        out = self.act(self.mix_norm(self.mix(out)))
        return self.act(self.expand_norm(self.expand(out)) + identity)


class Network(nn.Cell):
    def __init__(self):
        super().__init__()
        self.stem, self.stem_norm, self.act = conv(3, 16, 7, 2), norm(16), nn.ReLU()
        self.pool = nn.SequentialCell(nn.Pad(((0, 0), (0, 0), (1, 1), (1, 1))), nn.MaxPool2d(3, stride=2))
        self.stage1 = nn.SequentialCell(Residual(16, 8, 1), Residual(32, 8, 1))
        self.stage2 = nn.SequentialCell(Residual(32, 16, 2), Residual(64, 16, 1))
        self.mean = ops.ReduceMean(keep_dims=True)
        self.flatten = nn.Flatten()
        self.head = nn.Dense(64, 10)

    def construct(self, x):
        x = self.pool(self.act(self.stem_norm(self.stem(x))))
        return self.head(self.flatten(self.mean(self.stage2(self.stage1(x)), (2, 3))))


network = Network()
for seed, parameter in enumerate(network.trainable_params()):
    parameter.set_data(ms.Tensor(inputs.initial_weight(parameter.name, parameter.shape, seed)))
# Given as a group, weight decay applies to gamma and beta too, as it does in PyTorch.
groups = [{"params": network.trainable_params(), "weight_decay": 0.0 if args.fault == "no-weight-decay" else 1e-4}]
optimizer = nn.Momentum(groups, learning_rate=0.01, momentum=0.9)
loss = nn.SoftmaxCrossEntropyWithLogits(sparse=True, reduction="mean")

steps = [7 if step == 2 and args.fault == "other-batch" else step for step in range(1, args.steps + 1)]
batches = [inputs.images(step, (8, 3, 32, 32)) for step in steps]
dataset = ms.dataset.GeneratorDataset(batches, ["image", "label"], shuffle=False)
ms.Model(network, loss, optimizer).train(1, dataset, callbacks=ms.train.LossMonitor())
