"""A small model in one process or, under msrun, in data parallel. Usage: ranks_mindspore.py mean|sum"""

import os
import sys

import mindspore
import numpy as np
from mindspore import communication, nn, ops

rank, world = 0, 1
if "MS_ROLE" in os.environ:
    mindspore.set_device("CPU")
    communication.init()
    rank, world = communication.get_rank(), communication.get_group_size()

random = np.random.default_rng(0)
model = nn.SequentialCell(nn.Dense(20, 64), nn.ReLU(), nn.Dense(64, 5))
for parameter in model.trainable_params():
    parameter.set_data(mindspore.Tensor(0.2 * random.normal(size=parameter.shape), mindspore.float32))
criterion, optimizer = nn.CrossEntropyLoss(), nn.Adam(model.trainable_params(), 1e-2)
differentiated = mindspore.value_and_grad(lambda x, y: criterion(model(x), y), None, optimizer.parameters)
for _ in range(4):
    batch = random.normal(size=(16, 20)).astype(np.float32), random.integers(0, 5, 16, np.int32)
    _, gradients = differentiated(*(mindspore.Tensor(one[rank::world]) for one in batch))
    if world > 1:
        gradients = tuple(ops.AllReduce()(one) / (world if sys.argv[1] == "mean" else 1) for one in gradients)
    optimizer(gradients)
