"""What is known of one step, from its first layer call to its weight update."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._calls import Call, change
from ._captures import Capture, Capturer
from ._config import Config
from ._fingerprint import Array, sample
from ._framework import Framework, ParameterGroup
from ._models import Model
from ._taps import unscaled


class Backward(NamedTuple):
    """A finished backward pass, as a framework's adapter reports it."""

    loss: float | None
    loss_dtype: str
    scale: float
    """The loss scale that the gradients still carry."""
    gradients: Sequence[tuple[Any, Any]]
    """Parameters, each with the sum of its gradients over the step so far."""
    targets: Sequence[Any]
    """Data that went into the loss without passing through a layer."""


class Pass(NamedTuple):
    """One micro-batch."""

    calls: list[Call]
    targets: list[Capture]
    loss: Capture | None


class Weight:
    """One parameter in a detailed step."""

    def __init__(self, tensor: Any, framework: Framework, value: Capture, before: Array | None) -> None:
        self.tensor = tensor
        self.framework = framework
        self.before = before
        self.master: Any = None
        """The copy that the optimizer updates in its place, if there is one."""
        self.after: Array | None = None
        """Its sample when the update was captured."""
        self.captures = {"param": value}


class Step:
    def __init__(self, number: int, config: Config, capturer: Capturer) -> None:
        self.number = number
        self.detailed = config.selects(number)
        self._config = config
        self._capturer = capturer
        self.models: dict[int, Model] = {}
        self.called: set[int] = set()
        self.passes: list[Pass] = []
        self.backwards = 0
        self.weights: dict[int, Weight] = {}
        self.optimizers: dict[int, tuple[Any, Framework, list[ParameterGroup]]] = {}
        self.optimizer_source = ""
        self.named: list[tuple[str, Capture]] = []
        self.given_names: set[str] = set()
        self.given_metrics: dict[str, float] = {}
        self.complete = False
        """Whether the weights have been updated, or the update skipped."""
        self.overflowed = False
        """Whether a loss scaler found an overflow in gradients that the probe did not get to see."""
        self.unsaved = False
        self._loss: float | None = None
        self._norms: dict[int, float] = {}
        self._watched: list[tuple[Any, Framework, Array]] = []

    def adopt(self, earlier: Step) -> None:
        """Takes over what does not depend on how steps are counted."""
        self.models, self.named = earlier.models, earlier.named
        self.given_names, self.given_metrics = earlier.given_names, earlier.given_metrics

    def is_empty(self) -> bool:
        return not (self.called or self.backwards or self.given_names)

    def add_backward(self, backward: Backward, framework: Framework, calls: list[Call]) -> None:
        self.backwards += 1
        self.unsaved = True
        if backward.loss is not None:
            self._loss = (self._loss or 0.0) + backward.loss
        parameters = [parameter for parameter, _ in backward.gradients]
        self._take_norms(framework, backward.gradients, backward.scale)
        if not self.detailed:
            return
        targets = [self._capturer.tensor(target, framework) for target in backward.targets]
        loss = None if backward.loss is None else self._capturer.array(np.array(backward.loss), backward.loss_dtype)
        self.passes.append(Pass(calls, [target for target in targets if target], loss))
        self.take_weights(framework, parameters, trained=True)
        for weight in self.weights.values():
            weight.captures.pop("applied_grad", None)  # an optimizer with a closure saw the last step's gradients
        self.take_gradients("grad", backward.gradients, backward.scale)

    def _take_norms(self, framework: Framework, gradients: Sequence[tuple[Any, Any]], scale: float) -> None:
        norms = framework.norms([gradient for _, gradient in gradients])
        self._norms.update({id(parameter): norm / scale for (parameter, _), norm in zip(gradients, norms)})

    def set_gradients(self, framework: Framework, gradients: Sequence[tuple[Any, Any]], scale: float) -> None:
        """Gradients from before clipping that were not on their parameters when the backward pass ended."""
        self._take_norms(framework, gradients, scale)
        self.take_gradients("grad", gradients, scale)

    def follow_masters(self, masters: Iterable[tuple[Any, Any]]) -> None:
        """Takes these parameters' updates from their master weights, which a lower precision has not rounded."""
        for parameter, master in masters:
            weight = self.weights.get(id(parameter))
            if weight and weight.master is None and (read := self._capturer.read(master, weight.framework)):
                weight.master, weight.before = master, read[0].copy()

    def recorded_models(self) -> list[Model]:
        """The trained ones first, because the first model's paths get no prefix."""
        tops = sorted((top for one in self.passes for top in one.calls), key=lambda top: not top.got_gradient())
        calls = (call for top in tops for call in top.tree())
        return list({id(call.model.root): call.model for call in calls}.values() or self.models.values())

    def take_weights(self, framework: Framework, others: Iterable[Any], trained: bool) -> None:
        """Captures the parameters that are not captured yet: the models', then `others`."""
        excluded = set()
        for model in self.recorded_models():
            for member, _, parameter in model.parameters():
                if self._config.includes(member.path):
                    self._take_weight(parameter, model.framework, trained)
                else:
                    excluded.add(id(parameter))
        for parameter in others:
            if id(parameter) not in excluded:
                self._take_weight(parameter, framework, trained)

    def _take_weight(self, parameter: Any, framework: Framework, trained: bool) -> None:
        if id(parameter) not in self.weights and (read := self._capturer.read(parameter, framework)):
            before = read[0].copy() if trained and parameter.requires_grad else None
            value = self._capturer.array(*read, self.number == 1, framework.place(parameter))
            self.weights[id(parameter)] = Weight(parameter, framework, value, before)

    def take_gradients(self, kind: str, gradients: Iterable[tuple[Any, Any]], scale: float) -> None:
        for parameter, gradient in gradients:
            weight = self.weights.get(id(parameter))
            if weight is not None and (read := self._capturer.read(gradient, weight.framework)):
                place = weight.framework.place(gradient)
                weight.captures[kind] = self._capturer.array(unscaled(read[0], scale), read[1], True, place)
                weight.captures.setdefault("grad", weight.captures[kind])

    def take_updates(self) -> bool:
        """Captures how far each weight has moved. Returns whether that differs from the last time."""
        moved = False
        for weight in self.weights.values():
            trained = weight.tensor if weight.master is None else weight.master
            if weight.before is not None and (read := self._capturer.read(trained, weight.framework)):
                if read[0].shape != weight.before.shape:
                    continue
                sampled = sample(read[0])
                if weight.after is None or not np.array_equal(sampled, weight.after, equal_nan=True):
                    update, place = change(weight.before, read[0]), weight.captures["param"].place
                    if weight.master is not None:
                        place = weight.framework.place(weight.master)
                    weight.after, weight.captures["update"] = (
                        sampled,
                        self._capturer.array(update, read[1], place=place),
                    )
                    moved = True
        return moved

    def watch(self, parameters: Sequence[Any], framework: Framework) -> None:
        """Remembers a few values of the parameters, to notice an update that no optimizer announces."""
        reads = ((parameter, self._capturer.read(parameter, framework)) for parameter in parameters)
        self._watched = [(parameter, framework, sample(read[0])) for parameter, read in reads if read]

    def watched_weights_moved(self) -> bool:
        return any(
            not np.array_equal(sample(framework.read(parameter)[0]), values, equal_nan=True)
            for parameter, framework, values in self._watched
        )

    def global_norm(self) -> float | None:
        """Over the parameters that were optimised, before any clipping."""
        if self.overflowed:
            return math.inf
        groups = [group for _, _, groups in self.optimizers.values() for group in groups]
        optimised = {id(parameter) for group in groups for parameter in group.parameters} & self._norms.keys()
        norms = [norm for key, norm in self._norms.items() if key in optimised or not optimised]
        return math.hypot(*norms) if norms else None

    def metrics(self) -> dict[str, float | None]:
        rates = [group.settings.get("lr") for _, _, groups in self.optimizers.values() for group in groups]
        norm = self.global_norm()
        found = {
            "loss": self._loss,
            "global_norm": norm,
            "lr": max((rate for rate in rates if isinstance(rate, (int, float))), default=None),
            "overflow": None if norm is None else int(not math.isfinite(norm)),
        }
        return {**found, **self.given_metrics}
