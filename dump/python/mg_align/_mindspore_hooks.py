"""Reports MindSpore's cell calls, backward passes and optimizer steps to the session, in PyNative mode.

Only entry points that the graph compiler never parses are replaced, so compiled code is left as it is.
"""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import mindspore
import numpy as np
from mindspore import nn
from mindspore.nn.cell import _pynative_executor

from ._captures import tensors_in
from ._framework import Framework
from ._graph_mode import run_graph
from ._mindspore import MindSpore, is_optimizer, number, parameter_groups
from ._mindspore_functions import watch_functions
from ._session import Session
from ._step import Backward

PLUMBING_MODULES = (
    "mindspore.nn.wrap.",
    "mindspore.train.",
    "mindspore.boost.",
    "mindspore.common.recompute",
    "mindspore.nn.optim.",
    "mindspore.nn.learning_rate_schedule",
    "mindspore.ops.",
    "mindspore.amp",
)
"""Cells defined here drive a model, or serve as operators; they are not its layers."""
COMPILED_HELPERS = ("mindspore.ops", "mindspore.amp", "mindspore.common", "mindspore.nn.wrap.grad_reducer")
"""MindSpore compiles some functions of its own, which hide no layers."""


class Graph(NamedTuple):
    """A differentiated function that has run forward."""

    loss: float
    loss_dtype: str
    scale: float
    parameters: list[Any]
    data: list[Any]


class Hooks:
    def __init__(self, current: Callable[[], Session | None]) -> None:
        self.framework = MindSpore()
        self._current = current
        self._graphs = 0
        """How many differentiated functions are running."""
        self._output: Any = None
        self._multiplier = 1.0
        """What a LossScaler has multiplied the running function's loss by."""
        self._sums: dict[int, Any] = {}
        self._scale = 1.0

    def install(self) -> None:
        self._hook_cells()
        self._hook_backward()
        self._hook_jit()
        session = self._current()
        if session and (session.config.level == "ops" or not session.config.steering.dropout):
            watch_functions(self.framework, self._current, session.config.level == "ops")

    def _hook_cells(self) -> None:
        original = nn.Cell.__call__

        @functools.wraps(original)
        def call(cell: Any, /, *args: Any, **kwargs: Any) -> Any:
            session = self._current()
            if session is None:
                return original(cell, *args, **kwargs)
            if mindspore.context._get_mode() == mindspore.GRAPH_MODE and os.environ.get("MS_JIT") != "0":
                session.run.framework = self.framework
                return run_graph(session, _drives_training(cell), functools.partial(original, cell, *args, **kwargs))
            if is_optimizer(cell):
                return self._optimize(session, cell, functools.partial(original, cell), args, kwargs)
            if _drives_training(cell):
                if session.config.steers() and not self._graphs and not session.is_hidden() and _trains(cell):
                    session.guard(self._give_batch, session, args)
                return original(cell, *args, **kwargs)
            self._end_skipped_step(session, cell)
            return session.call(self.framework, cell, original, args, kwargs)

        nn.Cell.__call__ = call

    def _end_skipped_step(self, session: Session, cell: Any) -> None:
        """MindSpore has no sign that a step was skipped for overflow, other than the next forward pass."""
        if self._scale != 1 and self.framework.differentiates(cell):
            self._scale = 1.0
            session.guard(session.skip_update_on_overflow)

    def _give_batch(self, session: Session, args: Sequence[Any]) -> None:
        session.begin_pass()
        session.steerer.function_arguments(self._data_in(args), self.framework)

    def _data_in(self, args: Sequence[Any]) -> list[Any]:
        tensors = (tensor for _, tensor in tensors_in(args, self.framework))
        return [tensor for tensor in tensors if tensor.size > 1 and not isinstance(tensor, mindspore.Parameter)]

    def _optimize(self, session: Session, optimizer: Any, run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if session.is_hidden():
            return run(*args, **kwargs)
        framework, frozen = self.framework, session.config.steering.zero_lr
        gradients = [*args, *kwargs.values(), ()][0]
        scale = float(getattr(optimizer, "loss_scale", 1.0))
        if given := session.guard(session.steerer.gradients, session.step.number):
            gradients = tuple(
                framework.tensor_like(given[id(one)] * np.float32(scale), own) if id(one) in given else own  # type: ignore[operator]
                for one, own in zip(optimizer.parameters, gradients)
            )
            args, kwargs = (gradients, *args[1:]), dict(list(kwargs.items())[not args :])

        def before() -> Any:
            session.before_update(framework, optimizer, _paired(optimizer.parameters, gradients) or [], scale)
            groups = parameter_groups(optimizer)
            return [group._replace(settings={**group.settings, "lr": 0.0}) for group in groups] if frozen else groups

        with session.hidden():
            groups = session.guard(before)
            kept = [(one, framework.read(one)[0].copy()) for one in optimizer.parameters] if frozen else []
            result = run(*args, **kwargs)
            for parameter, values in kept:
                framework.assign(parameter, values)
        self._sums.clear()
        session.guard(session.after_update, framework, optimizer, groups)
        return result

    def _hook_backward(self) -> None:
        executor = type(_pynative_executor)
        new_graph, end_graph, grad = executor.new_graph, executor.end_graph, executor.grad

        def hooked_new_graph(this: Any, /, *args: Any, **kwargs: Any) -> Any:
            self._graphs = self._graphs + 1 if this.high_order() else 1
            self._multiplier = 1.0
            if self._graphs == 1 and (session := self._current()) and session.config.steers():
                session.guard(self._give_batch, session, args[1:])
            return new_graph(this, *args, **kwargs)

        def hooked_end_graph(this: Any, function: Any, output: Any, /, *args: Any, **kwargs: Any) -> Any:
            self._graphs = max(self._graphs - 1, 0)
            self._output = output
            return end_graph(this, function, output, *args, **kwargs)

        def hooked_grad(this: Any, function: Any, operation: Any, weights: Any, /, *args: Any) -> Any:
            run = functools.partial(grad, this, function, operation, weights, *args)
            output, self._output = self._output, None
            session = self._current()
            if session is None or weights is None or self._graphs > 0 or output is None:
                return run()
            graph = session.guard(self._describe, operation, weights, output, args)
            if graph is None:
                return run()
            if session.config.steers():
                session.guard(session.steerer.function_done, self._data_in(graph.data), self.framework)
            return session.backward(self.framework, run, graph.scale, functools.partial(self._report, session, graph))

        executor.new_graph, executor.end_graph, executor.grad = hooked_new_graph, hooked_end_graph, hooked_grad

    def _describe(self, operation: Any, weights: Any, output: Any, args: Sequence[Any]) -> Graph:
        def tensors(value: Any) -> list[Any]:
            return [tensor for _, tensor in tensors_in(value, self.framework)]

        first, *others = tensors(output)
        losses = [first, *(one for one in others if not getattr(operation, "has_aux", False) and one._requires_grad)]
        reads = [self.framework.read(loss) for loss in losses]
        factor = self._multiplier
        loss = sum(float(values.sum(dtype=np.float64)) for values, _ in reads) / factor
        if operation.sens_param:
            seed: Any = self.framework.read(tensors(args[-1])[0])[0]
            args = args[:-1]
            if seed.size and (seed == seed.flat[0]).all():
                factor *= float(seed.flat[0]) or 1.0
            else:
                loss = float((reads[0][0] * seed).sum(dtype=np.float64))
        parameters = [weights] if isinstance(weights, mindspore.Parameter) else list(weights)
        return Graph(loss, reads[0][1], factor, parameters, tensors(args))

    def _report(self, session: Session, graph: Graph, result: Any) -> Backward:
        # The weights' gradients come alone, or after those of the inputs.
        forms = [result, (result,), *([result[-1], result[-1:]] if isinstance(result, tuple) and result else [])]
        pairs = next(filter(None, (_paired(graph.parameters, form) for form in forms)), [])
        # The script sums its micro-batches out of our sight, perhaps in place, so we keep a sum of our own.
        if not session.step.backwards:
            self._sums.clear()
        for index, (parameter, gradient) in enumerate(pairs):
            values = self.framework.read(gradient)[0]
            if id(parameter) in self._sums:
                values = np.asarray(self._sums[id(parameter)] + values)
                pairs[index] = (parameter, values)
            self._sums[id(parameter)] = values.copy() if session.step.detailed else values
        self._scale = graph.scale
        return Backward(graph.loss, graph.loss_dtype, graph.scale, pairs, graph.data)

    def _hook_jit(self) -> None:
        executor = inspect.unwrap(mindspore.jit).__globals__["_JitExecutor"]
        original = executor.__call__

        def call(this: Any, /, *args: Any, **kwargs: Any) -> Any:
            session = self._current()
            if session is None:
                return original(this, *args, **kwargs)
            if not session.is_hidden():
                session.guard(self._see_compiled, session, this.fn, args)
            with session.hidden():
                return original(this, *args, **kwargs)

        executor.__call__ = call

    def _see_compiled(self, session: Session, function: Any, args: Sequence[Any]) -> None:
        module = str(getattr(function, "__module__", ""))
        if module == "mindspore.amp" and function.__name__ == "_grad_scale_map" and self._graphs:
            self._multiplier = float(number(args[0]))
        elif not module.startswith(COMPILED_HELPERS):
            session.run.note("compiled", "what runs inside mindspore.jit is not recorded; run with MS_JIT=0 to see it")


@functools.lru_cache(maxsize=4096)
def _is_plumbing(kind: type) -> bool:
    return any(base.__module__.startswith(PLUMBING_MODULES) for base in kind.__mro__)


def _drives_training(cell: Any) -> bool:
    return _is_plumbing(type(cell)) or _trains(cell)  # type: ignore[arg-type]


def _trains(cell: Any) -> bool:
    return any(is_optimizer(child) for child in cell._cells.values())


def _paired(parameters: Sequence[Any], gradients: Any) -> list[tuple[Any, Any]] | None:
    """Each parameter with its gradient, if `gradients` has that form."""
    if not isinstance(gradients, (tuple, list)) or len(gradients) != len(parameters):
        return None
    pairs = list(zip(parameters, gradients))
    fits = all(isinstance(one, mindspore.Tensor) and one.shape == parameter.shape for parameter, one in pairs)
    return pairs if fits else None


def install(current: Callable[[], Session | None]) -> Framework:
    hooks = Hooks(current)
    hooks.install()
    return hooks.framework
