"""The batch of each forward pass: exchanged for the reference's in a replay, and kept for a later one."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import math
import os
import shutil
from collections.abc import Sequence
from typing import Any

from ._batches import Batch, Entry, Wanted, batch_folder, write_batch
from ._captures import find_tensors, replaced
from ._config import Config
from ._framework import Framework
from ._models import Model
from ._replaced import MOST_BATCH_TENSORS, replacement, summary_of
from ._run import Run

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
FIRST_PASS = (1, 1)


class BatchesEndedError(Exception):
    pass


def _by_name(layer: Any, arguments: Arguments) -> dict[Any, Any]:
    """The arguments in their order, the positional ones under the names that the layer's code gives them."""
    method = getattr(type(layer), "construct", None) or getattr(type(layer), "forward", None)
    code = getattr(inspect.unwrap(method), "__code__", None) if inspect.isfunction(method) else None
    names = code.co_varnames[1 : code.co_argcount] if code else ()
    args, kwargs = arguments
    keys = [names[at] if at < len(names) and names[at] not in kwargs else at for at in range(len(args))]
    return {**dict(zip(keys, args)), **kwargs}


def _wanted(tensor: Any, framework: Framework, name: str = "", resizable: bool = False) -> Wanted:
    return Wanted(name, tuple(tensor.shape), framework.is_float(tensor), resizable)


class Feeder:
    def __init__(self, config: Config, run: Run) -> None:
        self._config = config
        self._run = run
        self._folder = os.path.join(config.output, "batches")
        self.place: tuple[int, int] | None = None
        """The step and the micro-batch of the running pass."""
        self._batch: Batch | None = None
        self._has_inputs = False
        self._has_graph = False
        """Whether the model that took the inputs was called with gradients enabled."""
        self._called: set[int] = set()
        """The models that the running step of inference has called, by id."""
        self._kept: list[Entry] = []
        self._used: set[int] = set()
        self._given: dict[int, tuple[Any, Any]] = {}
        """For each tensor of this pass's batch, by id: the script's tensor, and the one that takes its place."""
        self._assigned: dict[int, tuple[Any, int]] = {}
        """For each argument of the differentiated function, by id: the tensor, and the entry whose values it got."""
        self._may_be_inference = False
        """Whether the running pass began before the script's first backward pass."""
        self._inferred = 0
        """How many such passes have ended."""
        self._last_inferred: list[Entry] = []
        run.when_training_begins(self._take_back_inference)

    def _keeps(self, step: int) -> bool:
        return self._config.level == "replay" or (self._config.level == "tensors" and self._config.selects(step))

    @property
    def wants_targets(self) -> bool:
        return self.place is not None and (self._batch is not None or self._keeps(self.place[0]))

    def begin_pass(self, step: int, micro: int) -> bool:
        if self.place == (step, micro) and (self._has_inputs or self._kept or self._batch is None):
            return False
        self._forget_pass()
        self.place = (step, micro)
        steering = self._config.steering
        if steering.batches:
            if steering.mode == "inference" and self.place == FIRST_PASS:
                step = self._inferred + 1
            self._batch = Batch.find(steering.batches, step, self._run.rank()[0], micro)
            # In inference only the call shows whether a new step begins.
            if self._batch is None and steering.mode != "inference":
                raise BatchesEndedError
        return True

    def end_pass(self) -> None:
        if self.place is not None:
            step, micro = self.place
            if self._may_be_inference:
                # Inference with gradients enabled looks like the first pass of training, again and again.
                step = self._inferred = self._inferred + 1 if self.place == FIRST_PASS else step
                self._last_inferred = self._kept
            if self._kept:
                write_batch(batch_folder(self._folder, step, self._run.rank()[0]), micro, self._kept)
        self._forget_pass()

    def _forget_pass(self) -> None:
        self.place, self._batch, self._has_inputs, self._may_be_inference = None, None, False, False
        self._kept, self._used, self._given = [], set(), {}

    def _take_back_inference(self) -> None:
        """The passes before the first backward pass were trials, but for the last, with which step 1 began."""
        rank = self._run.rank()[0]
        for step in range(2, self._inferred + 1):
            folder = batch_folder(self._folder, step, rank)
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):  # another rank's batch is still in it
                folder.parent.rmdir()
        if self._inferred > 1 and self._last_inferred:
            write_batch(batch_folder(self._folder, 1, rank), 1, self._last_inferred)
        self._last_inferred = []

    def _keep(self, role: str, name: str, tensor: Any, framework: Framework) -> None:
        if self.place is not None and self._keeps(self.place[0]):
            self._kept.append(Entry(role, name, framework.read(tensor)[0].copy()))

    def _like(self, index: int | None, wanted: Wanted, tensor: Any, framework: Framework) -> Any:
        """The tensor with the values of an entry, or as it is if there is none."""
        if self._batch is None or index is None or (values := self._batch.values(index, wanted)) is None:
            return tensor
        name = wanted.name or self._batch.entries[index].role
        given, noted = framework.tensor_like(values, tensor), self._run.replay.own_batches
        # An argument that was assigned to earlier no longer holds the script's values.
        if self.place and len(noted) < MOST_BATCH_TENSORS and id(tensor) not in self._assigned:
            summaries = (summary_of(framework.read(one)[0]) for one in (tensor, given))
            noted.append({**replacement(name, values.size, *summaries), "step": self.place[0]})
        return given

    def _follow_untrained(self, model: Model) -> None:
        """Before the first backward pass, a step ends when a model is called again."""
        if id(model.root) in self._called:
            self._called.clear()
        is_later = bool(self._called)
        self._called.add(id(model.root))
        if not model.framework.differentiates(model.root):
            if is_later:  # its inputs come from the step's first model
                self._forget_pass()
        elif self._has_inputs and not self._has_graph:  # in training, the first model that is trained takes the batch
            self._has_inputs, self._kept, self._used, self._given = False, [], set(), {}

    def model_call(self, model: Model, arguments: Arguments, untrained: bool) -> Arguments:
        """The first model that a pass calls takes its inputs."""
        if untrained and self.place is not None:
            self._follow_untrained(model)
        if self.place is None or self._has_inputs:
            return arguments
        if self._batch is None and self._config.steering.batches:
            raise BatchesEndedError
        self._has_graph = model.framework.differentiates(model.root)
        self._has_inputs, self._may_be_inference = True, untrained
        framework, named = model.framework, _by_name(model.root, arguments)
        found = find_tensors(named, framework)
        wanted = [_wanted(one.tensor, framework, one.name, one.in_graph) for one in found]
        roles = ("input",) if len(found) == 1 else ("input", "target")
        pairs = self._batch.match(wanted, roles, self._used) if self._batch else {}
        is_function = any(id(one.tensor) in self._assigned for one in found)
        given = []
        for at, one in enumerate(found):
            # MindSpore finds a cell's graph again by the very tensors that the script passed, single numbers included.
            stays = id(one.tensor) in self._assigned or (is_function and math.prod(one.tensor.shape) == 1)
            if at in pairs and stays and id(one.tensor) not in self._given:
                self._correct_argument(one.tensor, pairs[at], framework)
                tensor = one.tensor
            else:
                tensor = self._like(pairs.get(at), wanted[at], one.tensor, framework)
            given.append(tensor)
            self._keep("input", one.name, tensor, framework)
            self._given.setdefault(id(one.tensor), (one.tensor, tensor))
            self._given[id(tensor)] = (tensor, tensor)
            if at in pairs:
                self._run.replay.fed[one.name] = None
            elif self._batch is not None:
                self._run.replay.not_fed[one.name] = None
                self._run.note(
                    "replay-batch",
                    f"the replayed batch has nothing for {one.name}, of the shape {list(tensor.shape)}, "
                    "which is left as it is",
                )
        if not pairs:
            return arguments
        # The script takes its labels and masks from the same graph object, and they must fit the new graph.
        remaining = iter(given)
        values = list(replaced(named, framework, lambda own: next(remaining, own), graphs_in_place=True).values())
        count = len(arguments[0])
        return tuple(values[:count]), dict(zip(arguments[1], values[count:]))

    def target(self, tensor: Any, framework: Framework) -> Any:
        """`tensor` comes from outside and meets the model's output."""
        if id(tensor) not in self._given and self.wants_targets:
            wanted = _wanted(tensor, framework)
            given = self._like(self._target_for(wanted), wanted, tensor, framework)
            if self._batch is not None:
                listed = self._run.replay.not_fed if given is tensor else self._run.replay.fed
                listed["target"] = None
            self._keep("target", "", given, framework)
            self._given[id(tensor)] = self._given[id(given)] = (tensor, given)
        return self._given.get(id(tensor), (None, tensor))[1]

    def _target_for(self, wanted: Wanted) -> int | None:
        """A reference whose model holds its loss has its targets among its inputs."""
        if self._batch is None:
            return None
        has_targets = any(entry.role == "target" for entry in self._batch.entries)
        if has_targets:
            return self._batch.match([wanted], ("target",), self._used).get(0)
        return self._batch.match([wanted._replace(name="target")], ("input",), self._used).get(0)

    def function_arguments(self, tensors: Sequence[Any], framework: Framework) -> None:
        """The arguments of a function that is differentiated cannot be exchanged, so they are given other values."""
        if tensors and all(id(tensor) in self._assigned and id(tensor) in self._given for tensor in tensors):
            return  # the function is the model itself, which has matched them by name
        wanted = [_wanted(tensor, framework) for tensor in tensors]
        pairs = self._batch.match(wanted, ("input", "target"), set()) if self._batch else {}
        for at, index in pairs.items():
            tensor = tensors[at]
            framework.assign(tensor, framework.read(self._like(index, wanted[at], tensor, framework))[0])
        # Only now, as a training cell hands on the tensors that were assigned to when it was called.
        self._assigned = {id(tensors[at]): (tensors[at], index) for at, index in pairs.items()}

    def _overwrite(self, tensor: Any, index: int, framework: Framework) -> None:
        """Once the function runs, MindSpore allows its arguments to be copied into, but not assigned."""
        given = self._like(index, _wanted(tensor, framework), tensor, framework)
        if given is not tensor:
            with importlib.import_module(framework.package)._no_grad():
                tensor.copy_(given)
            self._assigned[id(tensor)] = (tensor, index)

    def _correct_argument(self, tensor: Any, index: int, framework: Framework) -> None:
        """A function's arguments have no names, so two of one shape may have got each other's values. That shows when
        one of them reaches the model, which takes the entry `index` for it."""
        _, held = self._assigned.get(id(tensor), (None, None))
        if held == index:
            return
        for other, its in list(self._assigned.values()):
            if its == index and held is not None:
                self._overwrite(other, held, framework)
        self._overwrite(tensor, index, framework)

    def function_done(self, tensors: Sequence[Any], framework: Framework) -> None:
        for tensor in tensors:
            if id(tensor) not in self._given:
                self._keep("target", "", tensor, framework)
                if self._batch is not None:
                    listed = self._run.replay.fed if id(tensor) in self._assigned else self._run.replay.not_fed
                    listed["target"] = None
