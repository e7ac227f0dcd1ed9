"""Checks each case's right answer without mg-align: python truth.py CASES.json [SEED]

The same weights and batches go through PyTorch in float64, PyTorch in float32 and the port. A faithful port must lie
about as far from float64 as float32 does. Any other must lie far from the faithful one, from the expected step on.
It prints a line for each case, and exits with 1 if one is not what it claims to be.
"""

import functools
import json
import pathlib
import sys

import numpy as np
import train
from catalog import DETAILED_STEPS, architecture_named, can_be_mended
from forking import JobError, in_child
from recipe import batches
from weights import for_port, state_of

ROUNDING = float(np.finfo(np.float32).eps)
SMALLEST_NOISE = float(np.finfo(np.float32).tiny)
# Kernels that sum in another order, or use other series for exp and erf, round up to about ten times worse.
FAITHFUL_RATIO = 20
# The output averages that over many kernels and values. A wrong epsilon in one norm can be as little as 12 times.
OUTPUT_RATIO = 5
# One ReLU or maximum that rounding decides the other way moves the gradients of a small model by up to this share,
# though the forward pass agrees. Such a pair is faithful, and is marked so that a reader can try another seed.
FLIP_SHARE = 0.02
# A real difference must move some tensor by this many times what rounding moves it on either side.
EFFECT_RATIO = 30
FORWARD = ("output", "loss", "statistics")


def is_statistic(name):
    return name.endswith(("moving_mean", "moving_variance"))


def main_output(output):
    """A model may return a tensor, or several in a tuple or a dict."""
    if isinstance(output, (dict, tuple, list)):
        found = map(main_output, output.values() if isinstance(output, dict) else output)
        return next((one for one in found if one is not None), None)
    return output if getattr(output, "ndim", 0) > 1 else None


def observe(options, float64=False):
    """Trains, and returns for each step its output, loss, gradients, and the state before and after it."""
    loop, outputs, steps = train.make_loop(options), [], []
    is_torch = options.framework == "torch"
    if float64:
        loop.model.double()

    def array(tensor):
        return np.array(tensor.detach().numpy() if is_torch else tensor.asnumpy())

    def state():
        if is_torch:
            return state_of(loop.model)
        return {name: array(one) for name, one in loop.model.parameters_and_names()}

    loop.model.register_forward_hook(lambda _, __, output: outputs.append(main_output(output)))
    before = state()
    for batch in batches(architecture_named(options.architecture), options):
        if float64:
            batch = {key: one.astype(np.float64) if one.dtype.kind == "f" else one for key, one in batch.items()}
        loss, gradients = loop.step(batch)
        after = state()
        steps.append(
            {
                "output": {"output": array(outputs[-1])} if outputs and outputs[-1] is not None else {},
                "loss": {"loss": np.array(loss)},
                "gradients": {name: array(one) for name, one in gradients.items() if one is not None},
                "changes": {name: one - before[name] for name, one in after.items() if one.dtype.kind == "f"},
                "state": after if not steps else None,
            }
        )
        before = after
    return steps


def observe_reference(options, float64):
    """The reference's steps, under the port's names."""
    from mindspore_loop import build_port

    architecture, steps = architecture_named(options.architecture), observe(options, float64)
    port_model = build_port(architecture, options)
    zeros = {name: np.zeros_like(one) for name, one in steps[0]["state"].items()}
    # A port may store a weight shifted by a constant, which its gradient and its change are not.
    shifts = for_port(architecture, zeros, port_model)
    for step in steps:
        for kind in ("gradients", "changes"):
            renamed = for_port(architecture, {**zeros, **step[kind]}, port_model)
            step[kind] = {name: one - shifts[name] for name, one in renamed.items()}
    return by_kind(steps)


def observe_port(options):
    return by_kind(observe(options))


def by_kind(steps):
    for step in steps:
        del step["state"]
        changes = step.pop("changes")
        step["statistics"] = {name: one for name, one in changes.items() if is_statistic(name)}
        step["updates"] = {name: one for name, one in changes.items() if not is_statistic(name)}
    return steps


def options_of(framework, architecture, optimizer, steps, seed, *more):
    return train.parse(
        [framework, architecture, f"--optimizer={optimizer}", f"--steps={steps}", f"--seed={seed}", *more]
    )


@functools.lru_cache(maxsize=1)
def baselines(*setting):
    """Float64, float32, and the port with no fault."""
    exact, rounded = (in_child(observe_reference, options_of("torch", *setting), wide) for wide in (True, False))
    return exact, rounded, in_child(observe_port, options_of("mindspore", *setting))


def distance(one, other):
    return float(np.linalg.norm(np.float64(one) - other)) if one.shape == other.shape else np.inf


def relative_distance(tensors, exact, names):
    size = np.linalg.norm([np.linalg.norm(exact[name]) for name in names])
    return np.linalg.norm([distance(tensors[name], exact[name]) for name in names]) / max(size, sys.float_info.min)


def check_faithful(exact, rounded, port):
    """Each argument is a first step. Later ones start from weights that already differ by rounding."""
    ratios, shares, told = {}, {}, []
    for kind in (*FORWARD, "gradients", "updates"):
        if names := [name for name in exact[kind] if name in port[kind]]:
            theirs, shares[kind] = (relative_distance(side[kind], exact[kind], names) for side in (rounded, port))
            ratios[kind] = shares[kind] / max(theirs, ROUNDING)
            told.append(f"{kind} {shares[kind]:.0e}/{theirs:.0e}")
    # The loss is one number, so float32 may hit it by luck.
    if ratios["loss"] > FAITHFUL_RATIO and shares["loss"] <= shares.get("output", 0):
        del ratios["loss"]
    beyond = {kind for kind in ratios if not ratios[kind] <= (OUTPUT_RATIO if kind == "output" else FAITHFUL_RATIO)}
    flipped = "gradients" in beyond and beyond.isdisjoint(FORWARD) and shares["gradients"] < FLIP_SHARE
    return not beyond or flipped, f"port/float32 from float64: {', '.join(told)}{' (flipped?)' if flipped else ''}"


def largest_effect(exact, honest_sides, other):
    """The ratio to rounding and the name of the tensor of one step at which `other` lies farthest from the honest."""
    effects = []
    for kind, tensors in exact.items():
        for name in tensors.keys() & other[kind].keys():
            honest = [side[kind][name] for side in honest_sides if name in side[kind]]
            size = float(np.linalg.norm(tensors[name]))
            # A frozen weight's update is exactly 0 on the honest sides, so any change in it is an effect.
            noise = max(ROUNDING * size, SMALLEST_NOISE, *(distance(one, tensors[name]) for one in honest))
            effect = np.nan_to_num(distance(other[kind][name], honest[-1]) / noise, nan=np.inf)
            effects.append((effect, kind if kind == name else f"{kind} of {name}"))
    return max(effects)


def check_differs(case, setting):
    exact, rounded, port = baselines(*setting)
    architecture, step = architecture_named(case["architecture"]), case["expected"]["step"]
    honest = [rounded] if architecture.differs and not can_be_mended(architecture) else [rounded, port]
    variant = "--published" if case["published"] else f"--fault={case['fault']}"
    other = in_child(observe_port, options_of("mindspore", *setting, variant))
    effects = [largest_effect(exact[i], [side[i] for side in honest], other[i]) for i in range(step)]
    if early := [number for number, (ratio, _) in enumerate(effects[:-1], 1) if ratio > EFFECT_RATIO]:
        return False, f"it already differs at step {early[0]}"
    ratio, name = effects[-1]
    return ratio > EFFECT_RATIO, f"{ratio:.1e} times rounding at step {step}, in the {name}"


def setting_of(case, seed):
    return case["architecture"], case["optimizer"], case["steps"] if case["late"] else DETAILED_STEPS, seed


def check(case, seed):
    setting = setting_of(case, seed)
    architecture_named(case["architecture"])  # imports its libraries before any fork
    try:
        if case["expected"]:
            return check_differs(case, setting)
        return check_faithful(*(side[0] for side in baselines(*setting)))
    except JobError as error:
        return False, str(error)


def main(path, seed="0"):
    cases = json.loads(pathlib.Path(path).read_text())
    wrong = 0
    for case in sorted(cases, key=lambda case: setting_of(case, seed)):
        holds, evidence = check(case, seed)
        wrong += not holds
        print(f"{'ok   ' if holds else 'WRONG'} {case['name']}: {evidence}", flush=True)
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
