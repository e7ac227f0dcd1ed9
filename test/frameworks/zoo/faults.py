"""The mistakes of a port to MindSpore. Each picks its place by the seed, and returns its name there.

A mistake in a layer is planted before the weights are drawn, and one in the weights after that. One in the training
changes `port.training`.
"""

import numpy as np


class NotApplicableError(Exception):
    pass


class Port:
    def __init__(self, fw, model, rng):
        self.fw, self.model, self.rng = fw, model, rng
        self.weights = {}
        self.training = {}

    def pick(self, candidates):
        candidates = list(candidates)
        if not candidates:
            raise NotApplicableError
        return candidates[self.rng.integers(len(candidates))]

    def layer(self, *classes, where=lambda _: True):
        layers = [(name, one) for name, one in self.fw.layers(self.model) if "lstm." not in name]
        return self.pick((name, one) for name, one in layers if type(one).__name__ in classes and where(one))

    def replace(self, name, layer):
        path, _, attribute = name.rpartition(".")
        setattr(dict(self.fw.layers(self.model))[path], attribute, layer)
        return name

    def weight(self, where):
        return self.pick(name for name, values in self.weights.items() if where(name, values))

    def change(self, name, how):
        self.weights[name] = np.ascontiguousarray(how(self.weights[name]))
        return name

    def rewire(self, classes, change):
        name, layer = self.layer(*classes)
        self.fw.rewire(layer, change)
        return name


def private(classes, key, value):
    def plant(port):
        name, layer = port.layer(*classes)
        setattr(layer, key, value)
        return name

    return plant


def training(place, **changes):
    return lambda port: port.training.update(changes) or place


def layer_norm_epsilon(port):
    name, layer = port.layer("LayerNorm")
    return port.replace(name, port.fw.nn.LayerNorm(layer.normalized_shape))


def batch_norm(**options):
    def plant(port):
        name, layer = port.layer("BatchNorm1d", "BatchNorm2d")
        return port.replace(name, type(layer)(layer.num_features, **options))

    return plant


def same_padding(port):
    name, conv = port.layer("Conv2d", where=lambda conv: conv.stride[0] > 1 and conv.kernel_size[0] > 1)
    sizes = (conv.in_channels, conv.out_channels, conv.kernel_size, conv.stride)
    return port.replace(name, port.fw.nn.Conv2d(*sizes, has_bias=conv.has_bias))


def missing_bias(port):
    name, dense = port.layer("Dense")
    return port.replace(name, port.fw.nn.Dense(dense.in_channels, dense.out_channels, has_bias=False))


def swapped(port):
    name = port.weight(lambda name, _: name.endswith(("gate.weight", ".k.weight", ".own.weight")))
    other = name.replace("gate.", "up.").replace(".k.", ".v.").replace(".own.", ".neighbours.")
    port.weights[name], port.weights[other] = port.weights[other], port.weights[name]
    return name


def frozen(port):
    name = port.weight(lambda _, values: values.ndim > 1)
    port.training["frozen"] = name
    return name


def is_matrix(_, values):
    return values.ndim > 1


def weights(where, how):
    return lambda port: port.change(port.weight(where), lambda values: how(values, port.rng))


LEAVES = ("Dense", "Conv2d", "LayerNorm", "RMSNorm", "GELU", "Swish")

# By name: the cause, the stage, and how it is planted.
IN_LAYERS = {
    "tanh-gelu": ("gelu-variant", "forward", lambda port: port.replace(port.layer("GELU")[0], port.fw.nn.GELU())),
    "own-gelu": ("gelu-variant", "forward", lambda port: port.rewire(["GELU"], lambda _, x: x * (1.702 * x).sigmoid())),
    "default-slope": (
        "activation-slope",
        "forward",
        lambda port: port.replace(port.layer("LeakyReLU")[0], port.fw.nn.LeakyReLU()),
    ),
    "default-epsilon": ("norm-epsilon", "forward", layer_norm_epsilon),
    "own-epsilon": ("norm-epsilon", "forward", private(["RMSNorm"], "_eps", 1e-4)),
    "copied-momentum": ("bn-momentum", "forward", batch_norm(momentum=0.1)),
    "eval-mode": ("train-eval-mode", "forward", batch_norm(use_batch_statistics=False)),
    "same-padding": ("padding", "forward", same_padding),
    "average-pool": ("pooling", "forward", lambda port: port.replace(port.layer("MaxPool2d")[0], port.fw.AvgPool2d(2))),
    "no-bias": ("missing-bias", "weights", missing_bias),
    "extra-factor": ("scaled", "forward", lambda port: port.rewire(LEAVES, lambda run, x: run(x) * 1.5)),
    "interleaved-rope": ("rope-layout", "forward", private(["Rotary"], "_interleaved", True)),
    "hidden-cast": ("dtype", "forward", lambda port: port.rewire(LEAVES, lambda run, x: run(x).half().float())),
    "infinity": (
        "overflow",
        "forward",
        lambda port: port.rewire(LEAVES, lambda run, x: run(x) * 1e30 * 1e30 / 1e30 / 1e30),
    ),
    "dropout-on": ("randomness", "forward", lambda port: port.replace(port.layer("Dropout")[0], port.fw.Dropout(0.1))),
    "attention-scale": ("scaled", "forward", private(["Attention"], "_scale", 0.125)),
    "wrong-backward": (
        "scaled",
        "backward",
        lambda port: port.rewire(
            ["GELU", "Swish", "ReLU", "LeakyReLU"], lambda run, x: 3 * run(x) - 2 * port.fw.detach(run(x))
        ),
    ),
}
IN_WEIGHTS = {
    "transposed": (
        "transposed",
        "weights",
        weights(lambda _, w: w.ndim == 2 and w.shape[0] == w.shape[1], lambda w, _: w.T),
    ),
    "axis-order": (
        "permuted",
        "weights",
        weights(
            lambda name, w: w.ndim > 1 and "qkv" not in name and name[-9:-7] not in (".q", ".k"),
            lambda w, _: w.T.reshape(w.shape) if w.shape[0] != w.shape[-1] else w[::-1],
        ),
    ),
    "zero-centred": (
        "offset",
        "weights",
        weights(lambda name, w: w.ndim == 1 and name.endswith(("gamma", "weight")), lambda w, _: w - 1),
    ),
    "swapped": ("swapped-tensors", "weights", swapped),
    "heads-first": (
        "qkv-layout",
        "weights",
        weights(
            lambda name, _: name.endswith("qkv.weight"),
            lambda w, _: w.reshape(3, 4, 16, -1).swapaxes(0, 1).reshape(w.shape),
        ),
    ),
    "meta-rows": (
        "rope-layout",
        "weights",
        weights(
            lambda name, _: name.endswith((".q.weight", ".k.weight")),
            lambda w, _: w.reshape(-1, 2, 8, 64).swapaxes(1, 2).reshape(w.shape),
        ),
    ),
    "not-loaded": (
        "weights-not-loaded",
        "weights",
        weights(is_matrix, lambda w, rng: rng.normal(0, 0.01, w.shape).astype(np.float32)),
    ),
    "frozen": ("frozen-parameter", "backward", frozen),
    "shuffled": ("data-order", "data", training("input.0", shuffled=True)),
    "unnormalised": ("preprocessing", "data", training("input.0", pixels=255)),
    "summed-loss": ("loss-reduction", "loss", training("loss", summed=True)),
    "clipped": ("grad-clip", "optimizer", training(None, clip=0.1)),
    "other-rate": ("learning-rate", "optimizer", training(None, rate=1.5)),
    "undecayed-vectors": ("weight-decay", "optimizer", training(None, decays=is_matrix)),
    "uncorrected-adam": ("optimizer-formula", "optimizer", training(None, uncorrected=True)),
}
