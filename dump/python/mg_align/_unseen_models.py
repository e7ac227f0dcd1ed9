"""Finds the model that owns some parameters when no call of it can be seen, as inside a compiled training step."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Set
from typing import Any

from ._framework import Framework
from ._models import Model


class UnseenModels:
    def __init__(self, framework: Framework) -> None:
        self._framework = framework
        self._roots: dict[frozenset[int], list[weakref.ref[Any]]] = {}

    def owning(self, parameters: Set[int]) -> list[Model]:
        """The outermost layers that hold any of the parameters with these ids."""
        key = frozenset(parameters)
        roots = [reference() for reference in self._roots.get(key, [])]
        if key not in self._roots or any(root is None for root in roots):
            roots = self._search(key)
            self._roots[key] = [weakref.ref(root) for root in roots]
        return [Model(root, self._framework) for root in roots]

    def _search(self, parameters: Set[int]) -> list[Any]:
        """Nothing points from a parameter to its layer, so all objects of the process are looked through, once."""
        framework = self._framework
        layers = [one for one in gc.get_objects() if issubclass(type(one), framework.layer_type)]
        layers = [layer for layer in layers if "_modules" in vars(layer)]  # its __init__ has run
        inner = {id(child) for layer in layers for _, child in framework.children(layer)}
        models = [Model(layer, framework) for layer in layers if id(layer) not in inner]
        roots, left = [], set(parameters)
        # The compiler's graphs hold a model's layers too, so the script's own classes come first.
        for model in sorted(models, key=lambda model: (_is_generated(model.root), -len(model.members))):
            own = {id(parameter) for _, _, parameter in model.parameters()}
            if own & left:
                roots.append(model.root)
                left -= own
        return roots


def _is_generated(layer: Any) -> bool:
    return type(layer).__module__.startswith(("torch.fx.", "torch._"))
