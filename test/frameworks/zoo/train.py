"""Records many runs of one framework in one process: python train.py FRAMEWORK CASES.json

Each case has an output folder, a model, a seed, an optimizer, a precision, a number of steps and perhaps a fault.
Where a fault was planted is written to planted.json in its folder.
"""

import json
import pathlib
import sys

import backends
import mg_align
import numpy as np
from models import MODELS

RATES = {"sgd": 0.01, "adam": 1e-3, "adamw": 1e-3}
DECAYS = {"sgd": 5e-4, "adam": 1e-4, "adamw": 0.01}


def initialise(fw, model, seed):
    rng = np.random.default_rng(seed)
    weights = []
    for name, parameter in fw.parameters(model):
        shape = tuple(parameter.shape)
        values = rng.standard_normal(shape)
        if len(shape) > 1:
            values /= np.sqrt(np.prod(shape[1:]))
        else:
            values = 0.1 * values + (0 if "bias" in name or "beta" in name else 1)
        fw.assign(parameter, values.astype(np.float32))
        weights.append((name, parameter, values.astype(np.float32)))
    return weights


def plant(fw, model, weights, fault, size, rng):
    """Returns the name of the layer or parameter that was tampered with."""
    if fault == "weight":
        name, parameter, values = weights[rng.integers(len(weights))]
        fw.assign(parameter, values * np.float32(1 + size))
        return name
    layers = fw.layers(model)
    names = [name for name, _ in layers]
    inner = [
        (name, layer)
        for name, layer in layers
        if name and not any(other.startswith(name + ".") for other in names) and not name.endswith(("out_proj", "rnn"))
        if type(layer).__name__ not in ("LSTM", "GRU") and "dropout" not in name and ".rnn." not in name
    ]
    name, layer = inner[rng.integers(len(inner))]

    def change(forward, x):
        y = forward(x)
        return y * (1 + size) if fault == "forward" else y + size * (y - fw.detach(y))

    fw.rewire(layer, change)
    return name


def run(fw, case):
    model, loss_of, batch_of = MODELS[case["model"]](fw)
    weights = initialise(fw, model, case["seed"])
    fault, optimizer = case.get("fault"), case["optimizer"]
    planted = None
    if fault in ("forward", "backward", "weight"):
        planted = plant(fw, model, weights, fault, case["size"], np.random.default_rng([case["seed"], len(fault)]))
    decay = 0.0 if fault == "decay" else DECAYS[optimizer]
    step = fw.trainer(model, loss_of, optimizer, RATES[optimizer], decay, case["precision"])
    rng = np.random.default_rng(case["seed"] + 1)
    batches = [batch_of(rng) for _ in range(8)]
    mg_align.start(case["output"], steps=case.get("detail", "1-3"))
    for index in range(case["steps"]):
        step(*batches[index % len(batches)])
    mg_align.stop()
    pathlib.Path(case["output"], "planted.json").write_text(json.dumps(planted))


backend = {"torch": backends.Torch, "mindspore": backends.MindSpore}[sys.argv[1]]()
for one in json.loads(pathlib.Path(sys.argv[2]).read_text()):
    run(backend, one)
