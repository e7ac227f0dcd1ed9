"""An ordinary training script for either side of a pair. It knows nothing of mg-align.

mg-dump -o a -- python train.py torch resnet18
mg-dump -o b -- python train.py mindspore resnet18 --published
"""

import argparse
import contextlib

from catalog import OPTIMIZERS, STEPS, architecture_named
from recipe import batches


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("framework", choices=("torch", "mindspore"))
    parser.add_argument("architecture")
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="sgd")
    parser.add_argument("--fault", help="plant this mistake in the port")
    parser.add_argument("--published", action="store_true", help="do not mend what the published port does otherwise")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    return parser.parse_args(arguments)


def make_loop(options):
    if options.framework == "torch":
        from torch_loop import TorchLoop as Loop
    else:
        from mindspore_loop import MindSporeLoop as Loop
    return Loop(architecture_named(options.architecture), options)


def train(loop, options, around_step=contextlib.nullcontext):
    for number, batch in enumerate(batches(architecture_named(options.architecture), options), 1):
        with around_step():
            loss, _ = loop.step(batch)
        print(f"step {number} loss {loss:.6f}", flush=True)


if __name__ == "__main__":
    chosen = parse()
    train(make_loop(chosen), chosen)
