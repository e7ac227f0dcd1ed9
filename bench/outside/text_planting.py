"""Ways to plant a mistake in one of mindone's models. Most return a `plant` function for a Fault.

Cells are named by their path, in which * stands for any text.
"""

import fnmatch
import functools
import re
import sys

import mindspore as ms
from family import Expected, Fault
from mindspore import mint, ops
from text_batches import IGNORED


def named(architecture, rows):
    """Faults from rows of a name, a plant function, the right answer and, if it matters, the optimizer."""
    return [Fault(name, architecture, *rest) for name, *rest in rows]


def at(stage, *names, cause=None, step=1):
    """The right answer: this stage, at any of these layers or parameters."""
    return Expected(stage, "^(" + "|".join(map(re.escape, names)) + ")$", step, cause)


def in_attention(layer, cause):
    """The right answer for a mistake in the code of a decoder's attention."""
    return at("forward", f"{layer}.self_attn", f"{layer}.self_attn.o_proj", cause=cause)


def in_loss(cause):
    """The right answer for a loss that is wrong although the logits are right. The stage says it all."""
    return Expected("loss", "", cause=cause)


def cells(port, path):
    found = [cell for name, cell in port.model.cells_and_names() if fnmatch.fnmatchcase(name, path)]
    if not found:
        raise LookupError(f"the port has no cell {path}")
    return found


def _set(owner, values):
    for name, value in values.items():
        if not hasattr(owner, name):
            raise AttributeError(f"{type(owner).__name__} has no setting {name}")
        setattr(owner, name, value)


# The model's code


def setting(path, **values):
    def plant(port):
        for cell in cells(port, path):
            _set(cell, values)

    return plant


def configured(**values):
    """Changes settings that the model reads from its config at each call."""
    return lambda port: _set(port.model.config, values)


def method(path, replacement, name="construct"):
    """Replaces a method of some cells. The replacement gets the cell, the right method, and then the arguments."""

    def plant(port):
        for cell in cells(port, path):
            setattr(cell, name, functools.partial(replacement, cell, getattr(cell, name)))

    return plant


def result(path, change):
    """Passes what some cells compute through `change` before they return it."""
    return method(path, lambda cell, right, *args, **kwargs: change(right(*args, **kwargs)))


def function(name, replacement):
    """Replaces a function in the model's source file. The replacement gets the right one, and then the arguments."""

    def plant(port):
        source = sys.modules[type(port.model).__module__]
        setattr(source, name, functools.partial(replacement, getattr(source, name)))

    return plant


def activation(path, attribute, kind):
    """Gives some cells another of mindone's activations, as a wrong name in the config would."""

    def plant(port):
        from mindone.transformers.activations import ACT2FN

        for cell in cells(port, path):
            _set(cell, {attribute: ACT2FN[kind]})

    return plant


def rotary_base(path, base):
    def plant(port):
        for rotary in cells(port, path):
            count = len(rotary.inv_freq)
            rotary.inv_freq = ms.Tensor([base ** (-i / count) for i in range(count)], ms.float32)

    return plant


def detached(tensor):
    return ops.stop_gradient(tensor)


def next_token_loss(reduce, shift=True, **options):
    """Replaces a language model's loss. `reduce` gets each position's loss, 0 where it is ignored, and the labels."""

    def loss(logits, labels, vocab_size, **unused):
        if shift:
            logits, labels = logits[:, :-1], labels[:, 1:]
        flat = logits.reshape(-1, vocab_size), labels.reshape(-1)
        losses = mint.nn.functional.cross_entropy(*flat, reduction="none", **options)
        return reduce(losses.reshape(labels.shape), labels)

    def plant(port):
        type(port.model).loss_function = staticmethod(loss)

    return plant


def mean_of_tokens(losses, labels):
    return losses.sum() / (labels != IGNORED).float().sum()


# The checkpoint


def converted(name, change):
    def plant(port):
        port.weights[name] = change(port.weights[name]).copy()

    return plant


def swapped(one, other):
    def plant(port):
        port.weights[one], port.weights[other] = port.weights[other], port.weights[one]

    return plant


def unloaded(name):
    return lambda port: port.weights.pop(name)


def untied(head, embedding):
    """Gives the output layer a copy of the embedding, which then trains by itself."""

    def plant(port):
        name = f"{head}.weight"
        port.weights[name] = port.weights[embedding].copy()
        cells(port, head)[0].weight = ms.Parameter(port.weights[name], name=name)

    return plant


# The training loop


def training(**changes):
    return lambda port: port.training.update(changes)
