"""Has real msprobe compare the pairs that msprobe_record.py made: python msprobe_compare.py PAIRS.json

It writes found.json into the port's run: null, or the first tensor that fails and the `places` that it may stand for.
A careful user would leave out of the mapping the layers that cannot agree even in a faithful port, so they are.
"""

import json
import pathlib
import re
import sys

import msprobe_peer
from forking import JobError, in_child, log_to

FUSED = "NormAct"  # in the class name of timm's norms that also apply the activation
CALL = re.compile(r"(?:Cell|Module)\.([\w.]+)\.\w+\.(forward|backward|parameters_grad)")


def calls_of(run, direction):
    """Each layer's first call of step 1 by path, in the order in which they ended."""
    calls = {}
    for name, call in json.loads(next(pathlib.Path(run).glob("step0/*/dump.json")).read_text())["data"].items():
        if (match := CALL.match(name)) and match[2] == direction:
            calls.setdefault(match[1], call)
    return calls


def shapes_of(call):
    tensors = [*call.get("input_args", [])[:1], *call.get("output", [])[:1]]
    return [one.get("shape") if isinstance(one, dict) else None for one in tensors]


def pair_layers(pair):
    ours, theirs = calls_of(pair["b"], "forward"), calls_of(pair["a"], "forward")
    by_weights = json.loads(pathlib.Path(f"{pair['b']}.layers.json").read_text())
    candidates = {**{path: path for path in ours if path not in by_weights.values()}, **by_weights}
    return {
        path: other
        for path, other in candidates.items()
        if path in ours
        and other in theirs
        and all(a == b for a, b in zip(shapes_of(ours[path]), shapes_of(theirs[other])))
    }


def places_of(name, pair, paired):
    """The failing layer by both its names, the unpaired layers just before it, and its parameter."""
    match = CALL.match(name)
    if not match:
        return []
    path, order = match[1], list(calls_of(pair["b"], match[2]))
    places = [path, paired.get(path, path)]
    for earlier in reversed(order[: order.index(path)] if path in order else []):
        if earlier in paired:
            break
        places.append(earlier)
    if parameter := re.search(r"\.parameters(?:_grad)?\.(?:\d+\.)?(\w+)", name):
        places.append(f"{path}.{parameter[1]}")
    return places


def compare(pair):
    log_to(f"{pair['b']}.compare.log")
    paired = pair_layers(pair)

    def without_fused(_, reference_classes):
        for path, other in list(paired.items()):
            if FUSED in reference_classes[other]:
                del paired[path]
        return paired

    msprobe_peer.compare(pair["a"], pair["b"], without_fused)
    answer = pathlib.Path(pair["b"], "found.json")
    if found := json.loads(answer.read_text()):
        answer.write_text(json.dumps({**found, "places": places_of(found["name"], pair, paired)}))


if __name__ == "__main__":
    import mindspore  # noqa: F401 - loaded once, for all the processes
    import torch  # noqa: F401

    for one in json.loads(pathlib.Path(sys.argv[1]).read_text()):
        try:
            in_child(compare, one)
        except JobError as error:
            with open(f"{one['b']}.compare.log", "a") as log:
                print(error, file=log)
