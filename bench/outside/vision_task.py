"""What all the image classifiers share: the batch, the loss, and the way timm's weights reach mindcv's names."""

import collections

import numpy as np
import torch
from family import Architecture
from mindspore import ops
from weights import TORCH_NAMES

CLASSES = 10
BATCH_SIZE = 4


def images(pixels):
    def batch(rng):
        return {
            "images": rng.standard_normal((BATCH_SIZE, 3, pixels, pixels), np.float32),
            "labels": rng.integers(CLASSES, size=BATCH_SIZE),
        }

    return batch


def cross_entropy(framework, model, batch, **settings):
    if framework == "torch":
        return torch.nn.functional.cross_entropy(model(batch["images"]), batch["labels"], **settings)
    return ops.cross_entropy(model(batch["images"]), batch["labels"].int(), **settings)


def in_order(state, port_model):
    """The two libraries name layers differently but define them in the same order, so the nth tensor of a role and a
    shape on one side is the nth on the other. Axes of length 1 are ignored, as a 1×1 convolution may be a Dense."""

    def slot(role, shape):
        return role if role in TORCH_NAMES.values() else "other", tuple(length for length in shape if length != 1)

    waiting = collections.defaultdict(collections.deque)
    for name, values in state.items():
        waiting[slot(name.split(".")[-1], values.shape)].append(values)
    renamed = {}
    for name, parameter in port_model.parameters_and_names():
        local = name.split(".")[-1]
        if parameter.requires_grad or local in TORCH_NAMES:
            values = waiting[slot(TORCH_NAMES.get(local, local), parameter.shape)].popleft()
            renamed[name] = values.reshape(parameter.shape)
    return renamed


def classifier(reference, port, pixels, mend=None, weights_for_port=in_order, **more):
    """`reference` and `port` each build a model, and `mend` patches the port so that it computes the same."""

    def build(framework, mended=True):
        if framework == "torch":
            return reference()
        model = port()
        if mend and mended:
            mend(model)
        return model

    return Architecture(build, images(pixels), cross_entropy, weights_for_port=weights_for_port, **more)
