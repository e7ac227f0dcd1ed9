"""Has real msprobe record and compare the zoo's runs: python msprobe_peer.py PAIRS.json

It is set up as its manual advises for a port: modules (L0), whole tensors, and a cell mapping from MindSpore's names.
"""

import contextlib
import csv
import json
import os
import pathlib
import re
import sys

COSINE, MAX_ABS_ERROR = 0.99, 0.001


def recorder(framework, folder, model):
    if framework == "torch":
        from msprobe.pytorch import PrecisionDebugger
    else:
        import mindspore
        from msprobe.mindspore import PrecisionDebugger

        mindspore.mint.norm = lambda x: x.square().sum().sqrt()  # msprobe needs it, and it has no CPU kernel
    settings = {"task": "tensor", "dump_path": folder, "level": "L0", "rank": [], "step": [0, 1], "tensor": {}}
    pathlib.Path(f"{folder}.json").write_text(json.dumps(settings))
    debugger = PrecisionDebugger(config_path=f"{folder}.json")

    @contextlib.contextmanager
    def around():
        debugger.start(model=model)
        yield
        debugger.stop()
        debugger.step()

    return around


def apart(action, *args):
    """msprobe keeps global state, so each of its jobs gets a process."""
    if os.fork() == 0:
        try:
            action(*args)
        finally:
            os._exit(0)
    os.wait()


def first_failure(table):
    """The first tensor outside the limits that the manual advises."""
    csv.field_size_limit(1 << 30)
    with table.open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            if "N/A" in (row["NPU Name"], row["Bench Name"]) or "[" not in row["NPU Tensor Shape"]:
                continue
            with contextlib.suppress(ValueError):
                if not (float(row["Cosine"]) > COSINE and float(row["MaxAbsErr"]) < MAX_ABS_ERROR):
                    return row["NPU Name"]
            if row["NPU Tensor Shape"] != row["Bench Tensor Shape"] or row["NPU max"].lower() in ("nan", "inf"):
                return row["NPU Name"]
    return None


def same_paths(port_layers, reference_layers):
    return {path: path for path in port_layers if path in reference_layers}


def compare(reference, port, pair_layers=same_paths):
    """`pair_layers` gets each side's classes by path, and gives the reference's path for each of the port's."""
    from msprobe.msprobe import main

    found = None
    for step in (0, 1):
        theirs, ours = (next(pathlib.Path(run).glob(f"step{step}/*/dump.json")) for run in (reference, port))
        names = [
            dict(re.findall(r'"(?:Cell|Module)\.([\w.]+)\.(\w+)\.forward', one.read_text())) for one in (ours, theirs)
        ]
        paired = pair_layers(*names).items()
        mapping = {f"{path}.{names[0][path]}": f"{other}.{names[1][other]}" for path, other in paired}
        pathlib.Path(port, "cells.yaml").write_text(json.dumps(mapping))
        output = pathlib.Path(port, f"result{step}")
        sys.argv = [
            "msprobe",
            "compare",
            "-tp",
            str(ours),
            "-gp",
            str(theirs),
            "-o",
            str(output),
            "-cm",
            f"{port}/cells.yaml",
        ]
        main()
        if name := first_failure(next(output.glob("*.csv"))):
            found = {"step": step + 1, "name": name}
            break
    pathlib.Path(port, "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    import mindspore  # noqa: F401 - loaded once, for all the processes
    import torch  # noqa: F401

    for pair in json.loads(pathlib.Path(sys.argv[1]).read_text()):
        apart(compare, *pair)
