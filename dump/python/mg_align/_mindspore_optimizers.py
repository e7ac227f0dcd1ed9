"""Finds the settings that a MindSpore optimizer uses in one step, without calling its methods.

`get_lr` may advance a counter and a schedule may keep state, so a rate comes from the first of these that knows it:
what `get_lr` returned when the optimizer itself called it, a stored number, or a schedule that is a mere formula.
"""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import mindspore
from mindspore import nn

from ._framework import ParameterGroup, plain_settings
from ._mindspore_formulas import is_formula
from ._mindspore_state import is_stock, number, stored

SETTINGS = ("beta1", "beta2", "eps", "momentum", "dampening", "nesterov", "use_nesterov", "decay", "epsilon")
SCHEDULED = {"get_lr": "learning_rate", "get_weight_decay": "weight_decay"}
"""The methods that give a setting for the current step, and the attributes that they take it from."""


def parameters_of(optimizer: Any) -> list[Any]:
    grouped = [one for group in stored(optimizer, "param_groups", ()) for one in group["params"]]
    return list(stored(optimizer, "parameters") or stored(optimizer, "_parameters") or grouped)


def steps_taken(optimizer: Any) -> int | None:
    counter = stored(optimizer, "global_step")
    return int(number(counter)) if isinstance(counter, mindspore.Tensor) and counter.size == 1 else None


class StepSettings:
    """Made before the optimizer runs, and asked afterwards."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer
        self._parameters = parameters_of(optimizer)
        self._groups = [
            ParameterGroup(group["params"], plain_settings({name: number(value) for name, value in group.items()}))
            for group in stored(optimizer, "param_groups", ())
        ]
        self._values = {} if self._groups else {method: self._foreseen(method) for method in SCHEDULED}

    def _foreseen(self, method: str) -> list[Any]:
        """A value for each parameter, which is None where only the optimizer's own call can tell."""
        is_stock_method = is_stock(inspect.getattr_static(self._optimizer, method, None))
        return self._for_each_parameter(stored(self._optimizer, SCHEDULED[method]) if is_stock_method else None)

    def _for_each_parameter(self, value: Any) -> list[Any]:
        values = list(value) if isinstance(value, (tuple, list, nn.CellList)) else [value] * len(self._parameters)
        numbers = {key: self._evaluated(one) for key, one in {id(one): one for one in values}.items()}
        return [numbers[id(one)] for one in values]

    def _evaluated(self, value: Any) -> float | None:
        if isinstance(value, nn.Cell):
            if not is_formula(value):
                return None
            try:
                value = value.construct(mindspore.Tensor(stored(self._optimizer, "global_step").asnumpy().copy()))
            except Exception:  # such as a table that has run out, in a step that is then skipped
                return None
        value = number(value)
        return value if isinstance(value, (int, float)) else None

    def knows_rates(self) -> bool:
        return all(None not in values for values in self._values.values())

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Sees what the optimizer's own calls return. A wrapper around a method would be compiled with it."""
        if self.knows_rates() or sys.getprofile() is not None:
            yield
            return

        def observe(frame: FrameType, event: str, result: Any) -> None:
            method = frame.f_code.co_name
            if event == "return" and method in SCHEDULED and frame.f_locals.get("self") is self._optimizer:
                with contextlib.suppress(Exception):  # it would be raised in the user's code
                    self._values[method] = self._for_each_parameter(result)

        sys.setprofile(observe)
        try:
            yield
        finally:
            sys.setprofile(None)

    def groups(self) -> list[ParameterGroup]:
        if self._groups:
            return self._groups
        optimizer = self._optimizer
        given = {name: stored(optimizer, "init_args", {}).get(name, stored(optimizer, name)) for name in SETTINGS}
        shared = {name: number(value) for name, value in given.items()}
        decayed = stored(optimizer, "decay_flags") or [True] * len(self._parameters)
        groups: dict[tuple[Any, Any], ParameterGroup] = {}
        for parameter, rate, decay, is_decayed in zip(self._parameters, *self._values.values(), decayed):
            settings = {**shared, "lr": rate, "weight_decay": decay if is_decayed else 0.0}
            known = plain_settings({name: value for name, value in settings.items() if value is not None})
            groups.setdefault((rate, settings["weight_decay"]), ParameterGroup([], known)).parameters.append(parameter)
        return list(groups.values())
