"""Like record.py, but real msprobe records: python msprobe_record.py RUNS.json

Beside a port's run it writes OUTPUT.layers.json, the reference's path for each layer with weights. That is the cell
mapping which a user of msprobe would write by hand.
"""

import collections
import json
import pathlib
import sys

import msprobe_peer
import numpy as np
import train
from catalog import architecture_named
from record import record_all
from weights import build_reference, for_port, state_of


def layers_by_weights(options):
    """Numbers the reference's tensors, and sees where each number lands in the port."""
    from mindspore_loop import build_port

    architecture = architecture_named(options.architecture)
    state, port_model = state_of(build_reference(architecture, options.seed)), build_port(architecture, options)
    names = list(state)
    numbered = {name: np.full(one.shape, number, np.float32) for number, (name, one) in enumerate(state.items())}
    layers = {
        name.rpartition(".")[0]: names[int(one.flat[0])].rpartition(".")[0]
        for name, one in for_port(architecture, numbered, port_model).items()
    }
    uses = collections.Counter(layers.values())
    return {path: other for path, other in layers.items() if uses[other] == 1}  # it cannot pair one with several


def with_msprobe(run):
    options = train.parse(run["arguments"])
    if options.framework == "mindspore":
        pathlib.Path(f"{run['output']}.layers.json").write_text(json.dumps(layers_by_weights(options)))
    loop = train.make_loop(options)
    train.train(loop, options, msprobe_peer.recorder(options.framework, run["output"], loop.model))


if __name__ == "__main__":
    record_all(json.loads(pathlib.Path(sys.argv[1]).read_text()), with_msprobe)
