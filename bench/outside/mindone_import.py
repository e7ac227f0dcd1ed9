"""Imports one of mindone's models without the hundreds of others."""

import functools
import importlib
import importlib.metadata
import importlib.util
import sys

# The __init__ file of each of these imports every model, which takes long and needs many more libraries.
EAGER_PACKAGES = ("mindone", "mindone.transformers", "mindone.transformers.models")


@functools.cache
def _register_without_running():
    for name in EAGER_PACKAGES:
        sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    sys.modules["mindone.transformers"].__version__ = importlib.metadata.version("transformers")


def modeling(model_type):
    """The module with mindone's port of a model type, such as "llama"."""
    _register_without_running()
    return importlib.import_module(f"mindone.transformers.models.{model_type}.modeling_{model_type}")
