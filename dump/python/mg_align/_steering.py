"""Changes what a script does, when asked to: another run's weights, batches, inputs or gradients, no dropout, no
learning. It also keeps each batch for a later replay."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from ._batches import Batch, write_batch
from ._captures import replaced, tensors_in
from ._config import Config
from ._fingerprint import Array
from ._framework import Framework
from ._models import Model
from ._replay import Replayed
from ._run import Run

DROPOUT = re.compile(r"Dropout|DropPath|StochasticDepth")
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class BatchesEndedError(Exception):
    pass


class Steerer:
    def __init__(self, config: Config, run: Run) -> None:
        self.options = config.steering
        self._config = config
        self._run = run
        self._models: dict[int, Replayed] = {}
        self._place: tuple[int, int] | None = None
        self._batch: Batch | None = None
        self._kept: dict[str, list[Array]] = {}
        self._used: set[int] = set()
        self._given: dict[int, tuple[Any, Any]] = {}
        """For each target of this pass, by id: the script's tensor, and the one that takes its place."""

    def _keeps(self, step: int) -> bool:
        return self._config.level == "replay" or (self._config.level == "tensors" and self._config.selects(step))

    @property
    def wants_targets(self) -> bool:
        return self._place is not None and (self._batch is not None or self._keeps(self._place[0]))

    def begin_pass(self, step: int, micro: int) -> bool:
        """Returns whether the pass is a new one."""
        if self._place == (step, micro) and (self._kept or self._batch is None):
            return False
        self._place, self._kept, self._used, self._given = (step, micro), {}, set(), {}
        if self.options.batches:
            self._batch = Batch.find(self.options.batches, step, self._run.rank()[0], micro)
            if self._batch is None:
                raise BatchesEndedError
        return True

    def end_pass(self) -> None:
        if self._place is not None and self._keeps(self._place[0]) and self._kept:
            write_batch(
                os.path.join(self._config.output, "batches"),
                *self._place[:1],
                self._run.rank()[0],
                self._place[1],
                self._kept,
            )
        self._place, self._batch, self._kept, self._given = None, None, {}, {}

    def _swap(self, tensor: Any, framework: Framework, roles: tuple[str, ...], used: set[int]) -> Any:
        if self._batch is None:
            return tensor
        values = self._batch.take(roles, tuple(tensor.shape), framework.is_float(tensor), used)
        if values is None and roles == ("input",) and not used:
            shape = list(tensor.shape)
            self._run.note(
                "replay-batch", f"the replayed batch has no input of the shape {shape}, which is left as it is"
            )
        return tensor if values is None else framework.tensor_like(values, tensor)

    def _keep(self, role: str, tensor: Any, framework: Framework) -> Any:
        arrays = self._kept.setdefault(role, [])
        if self._place is not None and self._keeps(self._place[0]):
            arrays.append(framework.read(tensor)[0].copy())
        return tensor

    def model_call(self, model: Model, arguments: Arguments, untrained: bool) -> Arguments:
        """The first model that a pass calls takes its inputs."""
        if self.options.run:
            known = self._models.get(id(model.root))
            if known is None:
                known = self._models[id(model.root)] = Replayed(
                    self.options, model, len(self._models), self._run.rank()[0]
                )
                untrained = True
                if known.lacking:
                    self._run.note(
                        "replay-weights", f"the replayed run has no weight for {known.lacking}; pair it with --map"
                    )
            if untrained:  # again and again, because the script may load weights of its own after a first call
                known.load_weights()
            if self._place is not None:
                known.begin_pass(*self._place)
        if self._place is None or "input" in self._kept:
            return arguments
        framework, used = model.framework, set[int]()
        self._kept["input"] = []
        roles = ("input",) if len(tensors_in(arguments, framework)) == 1 else ("input", "target")

        def swap(tensor: Any) -> Any:
            given = self._keep("input", self._swap(tensor, framework, roles, used), framework)
            self._given[id(tensor)] = (tensor, given)
            return given

        result: Arguments = replaced(arguments, framework, swap)
        return result

    def target(self, tensor: Any, framework: Framework) -> Any:
        """`tensor` comes from outside and meets the model's output."""
        if id(tensor) not in self._given and self.wants_targets:
            given = self._keep("target", self._swap(tensor, framework, ("target",), self._used), framework)
            self._given[id(tensor)] = self._given[id(given)] = (tensor, given)
        return self._given.get(id(tensor), (None, tensor))[1]

    def function_arguments(self, tensors: Sequence[Any], framework: Framework) -> None:
        """The arguments of a function that is differentiated cannot be exchanged, so they are given other values."""
        used: set[int] = set()
        for tensor in tensors:
            given = self._swap(tensor, framework, ("input", "target"), used)
            if given is not tensor:
                framework.assign(tensor, framework.read(given)[0])

    def function_done(self, tensors: Sequence[Any], framework: Framework) -> None:
        for tensor in tensors:
            if id(tensor) not in self._given:
                self._keep("target", tensor, framework)

    def layer_call(self, layer: Any, framework: Framework, run: Callable[..., Any]) -> Callable[..., Any]:
        if self.options.dropout:
            return run
        if isinstance(getattr(layer, "dropout", None), float):
            layer.dropout = 0.0
        return (
            (lambda _, x, *__, **___: x)
            if DROPOUT.search(type(layer).__name__) and not any(framework.children(layer))
            else run
        )

    def isolated(self, layer: Any, arguments: Arguments) -> Arguments | None:
        """The arguments with the reference's values, through which gradients still flow to the script's own."""
        for known in self._models.values():
            member, framework = known.model.member(layer), known.model.framework
            tensors = [tensor for _, tensor in tensors_in(arguments, framework)] if member and member.path else []
            if member is None or not tensors:
                continue
            inputs = known.inputs_for(member.path, bool(framework.parameters(member.layer)), tuple(tensors[0].shape))
            if [values.shape for values in inputs] == [tuple(tensor.shape) for tensor in tensors]:
                given = iter([framework.standing_in(values, tensor) for values, tensor in zip(inputs, tensors)])
                result: Arguments = replaced(arguments, framework, lambda _, given=given: next(given))  # type: ignore[misc]
                return result
        return None

    def gradients(self, step: int) -> dict[int, Array]:
        if not self.options.gradients:
            return {}
        found = {key: values for known in self._models.values() for key, values in known.gradients(step).items()}
        if not found:
            self._run.note(
                "replay-gradients", f"the replayed run has no gradients for step {step}, so the script's own are used"
            )
        return found
