"""Records many runs of the families in one process: python record_faults.py FRAMEWORK CASES.json

Each case has an output folder, a family, a seed, an optimizer, a precision, and perhaps a fault. What was planted is
written to planted.json in the folder, or "null" if the model has no place for it. With "msprobe", that tool records.
"""

import contextlib
import json
import pathlib
import sys
import zlib

import backends
import mg_align
import msprobe_peer
import numpy as np
from families import FAMILIES
from faults import IN_LAYERS, IN_WEIGHTS, NotApplicableError, Port

RATES = {"sgd": 0.05, "adamw": 1e-3}
DECAY = 0.01
ROLES = {"gamma": "weight", "beta": "bias", "embedding_table": "weight"}


def parameters_of(fw, model):
    """By name, each with the name that it has in both frameworks."""
    return {
        f"{path}.{local}".lstrip("."): (parameter, f"{path}.{ROLES.get(local, local)}")
        for path, layer in fw.layers(model)
        for local, parameter in fw.own_parameters(layer).items()
    }


def drawn(seed, name, shape):
    values = np.random.default_rng([seed, zlib.crc32(name.encode())]).standard_normal(shape)
    return np.float32(values / np.sqrt(np.prod(shape[1:])) if len(shape) > 1 else 0.1 * values + ("bias" not in name))


def torch_step(fw, model, case):
    torch = fw.torch
    torch.backends.mkldnn.enabled = case["precision"] == "float32"  # it has no bfloat16 LSTM on some processors
    options = {"lr": RATES[case["optimizer"]], "weight_decay": DECAY}
    sgd = case["optimizer"] == "sgd"
    update = (
        torch.optim.SGD(model.parameters(), momentum=0.9, **options)
        if sgd
        else torch.optim.AdamW(model.parameters(), **options)
    )

    def step(x, y):
        with torch.autocast("cpu", torch.bfloat16, enabled=case["precision"] == "mixed"):
            loss = fw.cross_entropy(model(fw.tensor(x)), fw.tensor(y))
        update.zero_grad()
        loss.backward()
        update.step()

    return step


def mindspore_step(fw, model, case, named, changes):
    from mindspore import ops
    from mindspore.experimental import optim

    if case["precision"] == "mixed":
        for _, layer in fw.layers(model):
            if type(layer).__name__ in ("Dense", "Conv2d"):
                layer.to_float(fw.ms.float16)
                layer.register_forward_hook(lambda _, __, y: y.float())
    trained = {name: one for name, (one, _) in named.items() if name != changes.get("frozen")}
    decays = changes.get("decays", lambda *_: True)
    groups = [
        {"params": [one for name, one in trained.items() if decays(name, one) == on], "weight_decay": DECAY * on}
        for on in (True, False)
    ]
    groups, rate = [group for group in groups if group["params"]], RATES[case["optimizer"]] * changes.get("rate", 1)
    for name, one in trained.items():
        one.name = name
    if case["optimizer"] == "sgd":
        update = fw.nn.SGD(groups, rate, momentum=0.9)
    else:
        update = (
            fw.nn.AdamWeightDecay(groups, rate, eps=1e-8)
            if changes.get("uncorrected")
            else optim.AdamW(groups, lr=rate)
        )
    model.set_train()
    reduction = "sum" if changes.get("summed") else "mean"
    gradients_of = fw.ms.value_and_grad(
        lambda x, y: ops.cross_entropy(model(x), y, reduction=reduction), None, update.parameters
    )

    def step(x, y):
        gradients = gradients_of(fw.tensor(x * changes.get("pixels", 1)), fw.tensor(y))[1]
        update(ops.clip_by_global_norm(gradients, changes["clip"]) if "clip" in changes else gradients)

    return step


@contextlib.contextmanager
def recording(case, model):
    """Yields what to call around each step."""
    if not case.get("msprobe"):
        mg_align.start(case["output"])
        yield contextlib.nullcontext
        mg_align.stop()
        return
    yield msprobe_peer.recorder(sys.argv[1], case["output"], model)


def run(fw, case):
    model, batch_of = FAMILIES[case["family"]](fw)
    fault = case.get("fault")
    port = Port(fw, model, np.random.default_rng([case["seed"], zlib.crc32(str(fault).encode())]))
    cause, stage, plant = {**IN_LAYERS, **IN_WEIGHTS}.get(fault, (None,) * 3)
    place = plant(port) if fault in IN_LAYERS else None
    named = parameters_of(fw, model)
    port.weights = {name: drawn(case["seed"], shared, tuple(one.shape)) for name, (one, shared) in named.items()}
    place = plant(port) if fault in IN_WEIGHTS else place
    rng = np.random.default_rng(case["seed"])
    batches = [batch_of(rng) for _ in range(3)]
    changes = port.training
    if (changes.get("pixels") and batches[0][0].dtype.kind != "f") or (
        changes.get("uncorrected") and case["optimizer"] == "sgd"
    ):
        raise NotApplicableError
    for name, values in port.weights.items():
        fw.assign(named[name][0], values)
    step = torch_step(fw, model, case) if sys.argv[1] == "torch" else mindspore_step(fw, model, case, named, changes)
    with recording(case, model) as around:
        for batch in batches[:: -1 if changes.get("shuffled") else 1]:
            with around():
                step(*batch)
    return {"cause": cause, "stage": stage, "place": place}


def record(case):
    try:
        planted = run({"torch": backends.Torch, "mindspore": backends.MindSpore}[sys.argv[1]](), case)
    except NotApplicableError:
        planted = None
    pathlib.Path(case["output"]).mkdir(exist_ok=True)
    pathlib.Path(case["output"], "planted.json").write_text(json.dumps(planted))


cases = json.loads(pathlib.Path(sys.argv[2]).read_text())
if cases and cases[0].get("msprobe"):
    __import__(sys.argv[1])
for one in cases:
    msprobe_peer.apart(record, one) if one.get("msprobe") else record(one)
