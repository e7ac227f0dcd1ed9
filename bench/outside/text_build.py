"""Builds a model of transformers, or mindone's port of it, from one config, and calls it as its users do."""

import sys
import types

import mindone_import
import mindone_kernels
import mindspore
import torch
from family import Architecture
from weights import under_same_names

# transformers imports torchvision if it is installed, and its compiled operators do not load beside PyTorch's CPU
# build. No model here uses them, so the module that registers them is replaced by an empty one.
sys.modules.setdefault("torchvision._meta_registrations", types.ModuleType("torchvision._meta_registrations"))

import transformers  # noqa: E402


def builder(model_type, class_name, checkpoint=None, **settings):
    """A `build` function. Both libraries name the class alike, and mindone uses transformers' own configs.

    The classes are imported now, once for all runs. MindSpore is patched only in the process that builds a port.
    """
    reference, port = getattr(transformers, class_name), getattr(mindone_import.modeling(model_type), class_name)

    def build(framework):
        if checkpoint:
            config = reference.config_class.from_pretrained(checkpoint, **settings)
        else:
            config = reference.config_class(**settings)
        if framework == "torch":
            return reference.from_pretrained(checkpoint, config=config) if checkpoint else reference(config)
        mindone_kernels.install()
        return port(config)

    return build


def mendable(build, mend):
    """A `build` function for a port that really differs from its reference, unless `mend` is applied to it."""

    def build_either(framework, mended=False):
        model = build(framework)
        if mended and framework == "mindspore":
            mend(model)
        return model

    return build_either


def own_loss(framework, model, batch):
    """The loss that the model computes itself when it is given `labels`."""
    return model(**batch, return_dict=True)[0]


def classification_loss(framework, model, batch):
    """For image classifiers. Given `labels`, mindone's ViT picks the loss of a language model, and crashes."""
    criterion = (torch if framework == "torch" else mindspore).nn.CrossEntropyLoss()
    return criterion(model(pixel_values=batch["pixel_values"]).logits, batch["labels"])


def weights_for_port(state, port):
    """MindSpore's nn.Conv1d keeps its kernel with four axes."""
    weights = under_same_names(state, port)
    for name, parameter in port.parameters_and_names():
        if name in weights and (weights[name].ndim, parameter.ndim) == (3, 4):
            weights[name] = weights[name][:, :, None]
    return weights


def architecture(build, batch, loss=own_loss, **options):
    return Architecture(build, batch, loss, weights_for_port=weights_for_port, **options)
