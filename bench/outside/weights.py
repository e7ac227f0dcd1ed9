"""Gives both sides the same weights: seeded ones for the reference, and those under the port's names for the port."""

import zlib

import numpy as np

# What MindSpore's stock layers call their parameters, and what PyTorch's do.
TORCH_NAMES = {
    "gamma": "weight",
    "beta": "bias",
    "moving_mean": "running_mean",
    "moving_variance": "running_var",
    "embedding_table": "weight",
}
# How far gains lie from 1 and biases from 0. At exactly 1 and 0, a swapped or unloaded one would go unnoticed.
SPREAD = 0.1


def drawn(seed, name, shape):
    """Matrices keep the size of what passes through them."""
    values = np.random.default_rng([seed, zlib.crc32(name.encode())]).standard_normal(shape, np.float32)
    if len(shape) > 1:
        return values / np.float32(np.sqrt(np.prod(shape[1:])))
    return np.float32(SPREAD * values + (not name.endswith(("bias", "running_mean"))))


def build_reference(architecture, seed):
    import torch

    torch.manual_seed(seed)
    model = architecture.build("torch")
    if not architecture.pretrained:
        statistics = [(name, one) for name, one in model.named_buffers() if ".running_" in name]
        with torch.no_grad():
            for name, tensor in [*model.named_parameters(), *statistics]:
                tensor.copy_(torch.from_numpy(np.asarray(drawn(seed, name, tuple(tensor.shape)))))
    return model


def state_of(reference):
    return {name: tensor.numpy().copy() for name, tensor in reference.state_dict().items()}


def under_same_names(state, port_model):
    renamed = {}
    for name, _ in port_model.parameters_and_names():
        path, dot, local = name.rpartition(".")
        for candidate in (path + dot + TORCH_NAMES.get(local, local), name):
            if candidate in state:
                renamed[name] = state[candidate]
    return renamed


def for_port(architecture, state, port_model):
    return (architecture.weights_for_port or under_same_names)(dict(state), port_model)
