"""Reports PyTorch's layer calls, backward passes and optimizer steps to the session."""

from __future__ import annotations

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from ._framework import Framework, ParameterGroup, plain_settings
from ._session import Session
from ._step import Backward
from ._torch import Torch, dtype_name
from ._torch_functions import Functions
from ._torch_versions import (
    SavedTensors,
    first_working,
    inside_compiled_code,
    is_compiling,
    lost_step_hooks,
    scaler_type,
)

MAX_LOSS_NODES = 32


def _loss_targets(loss: Any, saved: SavedTensors) -> list[Any]:
    """The labels that a functional loss has saved for its backward pass."""
    targets, pending = [], [loss.grad_fn]
    for _ in range(MAX_LOSS_NODES):
        if not pending:
            break
        node = pending.pop(0)
        if node is None:
            continue
        if hasattr(type(node), "_saved_target"):
            if saved.is_plain(node, node._raw_saved_target):
                targets.append(node._saved_target)
        else:
            pending += [earlier for earlier, _ in node.next_functions]
    return targets


class Hooks:
    def __init__(self, current: Callable[[], Session | None]) -> None:
        self.framework = Torch()
        self._current = current
        self._optimizers: weakref.WeakSet[Any] = weakref.WeakSet()
        self._scaled: tuple[Any, float] = (lambda: None, 1.0)
        self._handles: list[Any] = []
        self._step_hooks: tuple[Any, Any] = (None, None)
        self._compiled = False
        self._functions: tuple[Session, Functions] | None = None
        self._rates: list[Any] = []
        self._saved = SavedTensors()
        self._signs_of_no_training: list[Callable[[], Any]] = []

    def session(self) -> Session | None:
        """None wherever tensors are not real, or the process only loads data."""
        for sign in self._signs_of_no_training:
            if sign():
                return None
        return self._current()

    def install(self) -> None:
        """Installs the hooks that this version allows, and warns once about the others."""
        parts: dict[str, Callable[[], None]] = {
            "tracing and data workers": self._find_signs_of_no_training,
            "layer calls": self._hook_layers,
            "the gradients of layers": self._check_graph,
            "backward passes": self._hook_backward,
            "labels": self._saved.install,
            "new optimizers": self._hook_optimizer_creation,
            "optimizer steps": lambda: self._hook_optimizers(lambda hook: hook),
            "loss scaling": self._hook_scaler,
            "torch.compile": self._hook_compile,
        }
        failed = []
        for name, part in parts.items():
            try:
                part()
            except Exception as error:
                failed.append(f"{name} ({error!r})")
        if failed and (session := self._current()):
            session.run.note("version", f"in PyTorch {self.framework.version} the probe cannot see {', '.join(failed)}")

    def _find_signs_of_no_training(self) -> None:
        found = [
            first_working(lambda: torch._C._get_tracing_state),
            first_working(lambda: torch._C._are_functorch_transforms_active),
            first_working(lambda: torch.utils.data.get_worker_info),
        ]
        self._signs_of_no_training = [sign for sign in found if sign]
        if None in found:
            raise LookupError("a function that tells of them is missing")

    def _check_graph(self) -> None:
        for name in ("_sequence_nr", "register_prehook", "register_hook", "next_functions"):
            getattr(torch._C._functions.AccumulateGrad, name)
        self.framework.reads_graph = True

    def _hook_layers(self) -> None:
        original = torch.nn.Module.__call__

        @functools.wraps(original)
        def call(layer: Any, /, *args: Any, **kwargs: Any) -> Any:
            if is_compiling() or (self._compiled and inside_compiled_code()):
                return original(layer, *args, **kwargs)
            session = self.session()
            if session is None:
                return original(layer, *args, **kwargs)
            if self._compiled and isinstance(layer, torch.fx.GraphModule):
                return original(layer, *args, **kwargs)
            if isinstance(layer, torch.jit.ScriptModule):
                session.run.note("torchscript", "the layers inside TorchScript modules are not recorded")
            if session.config.steers():
                return self._call_steered(session, layer, original, args, kwargs)
            return session.call(self.framework, layer, original, args, kwargs)

        torch.nn.Module.__call__ = call

    def _call_steered(self, session: Session, layer: Any, original: Any, args: Any, kwargs: Any) -> Any:
        """Functions are watched inside a model only if that is needed, and after it until the backward pass."""
        if session.inside_model():
            return session.call(self.framework, layer, original, args, kwargs)
        if self._functions is None or self._functions[0] is not session:
            self._stop_watching()
            self._functions = (session, Functions(session, self.framework))
        functions = self._functions[1]
        # A loss module is a call at top level too.
        if functions.active and next(layer.parameters(), None) is None:
            args, kwargs = functions.with_targets(args, kwargs)
        if session.config.level == "ops" or not session.config.steering.dropout:
            functions.start()
        try:
            return session.call(self.framework, layer, original, args, kwargs)
        finally:
            if session.steerer.wants_targets and torch.is_grad_enabled():
                functions.start()
            else:
                functions.stop()

    def _stop_watching(self) -> None:
        if self._functions is not None:
            self._functions[1].stop()

    def _hook_backward(self) -> None:
        backward, grad = torch.autograd.backward, torch.autograd.grad

        @functools.wraps(backward)
        def hooked_backward(tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> Any:
            run = functools.partial(backward, tensors, grad_tensors, *args, **kwargs)
            return self._backward(run, tensors, grad_tensors, None)

        @functools.wraps(grad)
        def hooked_grad(outputs: Any, inputs: Any, grad_outputs: Any = None, *args: Any, **kwargs: Any) -> Any:
            if isinstance(inputs, Iterable) and not isinstance(inputs, (torch.Tensor, Sequence, dict)):
                inputs = tuple(inputs)
            run = functools.partial(grad, outputs, inputs, grad_outputs, *args, **kwargs)
            trains = all(isinstance(one, torch.nn.Parameter) for one in _listed(inputs))
            higher_order = kwargs.get("create_graph", args[1] if len(args) > 1 else False)
            return self._backward(run, outputs, grad_outputs, _listed(inputs)) if trains and not higher_order else run()

        torch.autograd.backward, torch.autograd.grad = hooked_backward, hooked_grad

    def _backward(self, run: Callable[[], Any], outputs: Any, seeds: Any, parameters: list[Any] | None) -> Any:
        self._stop_watching()
        session = self.session()
        losses = _listed(outputs)
        if session is None or not losses or not all(isinstance(loss, torch.Tensor) for loss in losses):
            return run()
        scale = self._scaled[1] if self._scaled[0]() is losses[0] else 1.0
        targets = session.guard(_loss_targets, losses[0], self._saved) if session.wants_detail() else None

        def report(result: Any) -> Backward:
            weights = _listed(seeds) if seeds is not None else [None] * len(losses)
            terms = (loss.detach() if seed is None else loss.detach() * seed for loss, seed in zip(losses, weights))
            total = sum(float(term.sum()) for term in terms) / scale
            if parameters is None:
                pairs = [(parameter, parameter.grad) for parameter in self._known_parameters(session)]
            else:
                pairs = list(zip(parameters, result))
            gradients = [(parameter, gradient) for parameter, gradient in pairs if gradient is not None]
            return Backward(total, dtype_name(losses[0].dtype), scale, gradients, targets or [])

        return session.backward(self.framework, run, scale, report)

    def _parameters(self, group: dict[str, Any]) -> list[Any]:
        return self.framework.flat.expanded(group["params"])

    def _known_parameters(self, session: Session) -> Iterable[Any]:
        models = [model for model in session.step.models.values() if model.framework is self.framework]
        known = {id(parameter): parameter for model in models for _, _, parameter in model.parameters()}
        called = set(known)
        for optimizer in self._optimizers:
            own = {id(one): one for group in optimizer.param_groups for one in self._parameters(group)}
            if not called or called & own.keys():  # another model's optimizer holds stale gradients
                known.update(own)
        return (parameter for parameter in known.values() if parameter.is_leaf)

    def _hook_optimizer_creation(self) -> None:
        original = torch.optim.Optimizer.__init__

        @functools.wraps(original)
        def create(optimizer: Any, *args: Any, **kwargs: Any) -> None:
            original(optimizer, *args, **kwargs)
            if session := self.session():
                session.guard(self._optimizers.add, optimizer)
                session.guard(self._restore_step_hooks, type(optimizer))
                session.optimizer_created()

        torch.optim.Optimizer.__init__ = create

    def _hook_optimizers(self, shield: Callable[[Any], Any]) -> None:
        from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

        def hook(action: Callable[[Session, Any], None]) -> Any:
            def run(optimizer: Any, *_: Any) -> None:
                if session := self.session():
                    session.guard(action, session, optimizer)

            return shield(run)

        for handle in self._handles:
            handle.remove()
        self._step_hooks = before, after = hook(self._before_step), hook(self._after_step)
        self._handles = [register_optimizer_step_pre_hook(before), register_optimizer_step_post_hook(after)]

    def _restore_step_hooks(self, kind: Any) -> None:
        """Only the probe's own hooks come back: the script's stay as PyTorch has left them."""
        step = kind.step
        if not lost_step_hooks(step) or getattr(step, "runs_probe", False):
            return

        @functools.wraps(step)
        def hooked_step(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            before, after = self._step_hooks
            arguments = ((optimizer, *args), kwargs)
            args, kwargs = before(optimizer, *arguments) or arguments
            result = step(*args, **kwargs)
            after(optimizer, args, kwargs)
            return result

        vars(hooked_step)["runs_probe"] = True
        kind.step = hooked_step

    def _before_step(self, session: Session, optimizer: Any) -> None:
        self._optimizers.add(optimizer)
        self._stop_watching()
        if session.config.steering.zero_lr:
            self._rates = [group["lr"] for group in optimizer.param_groups]
            for group in optimizer.param_groups:
                group["lr"] = group["lr"] * 0
        given = session.steerer.gradients(session.step.number)
        for parameter in (one for group in optimizer.param_groups for one in group["params"] if id(one) in given):
            parameter.grad = (
                self.framework.tensor_like(given[id(parameter)], parameter).detach().reshape(parameter.shape)
            )
        parameters = [parameter for group in optimizer.param_groups for parameter in self._parameters(group)]
        gradients = [(parameter, parameter.grad) for parameter in parameters if parameter.grad is not None]
        scale = getattr(optimizer, "grad_scale", None)  # a fused optimizer unscales by itself
        session.before_update(self.framework, optimizer, gradients, 1.0 if scale is None else float(scale))

    def _after_step(self, session: Session, optimizer: Any) -> None:
        groups = []
        for group in optimizer.param_groups:
            settings = {**group, "lr": float(group["lr"])} if isinstance(group.get("lr"), torch.Tensor) else group
            groups.append(ParameterGroup(self._parameters(group), plain_settings(settings)))
        for group, rate in zip(optimizer.param_groups, self._rates):
            group["lr"] = rate
        session.after_update(self.framework, optimizer, groups)

    def _hook_scaler(self) -> None:
        kind = scaler_type()
        scale, update = kind.scale, kind.update

        @functools.wraps(scale)
        def hooked_scale(scaler: Any, outputs: Any) -> Any:
            scaled = scale(scaler, outputs)
            if isinstance(scaled, torch.Tensor) and self.session():
                self._scaled = (weakref.ref(scaled), float(scaler.get_scale()) or 1.0)
            return scaled

        @functools.wraps(update)
        def hooked_update(scaler: Any, *args: Any, **kwargs: Any) -> None:
            update(scaler, *args, **kwargs)
            if session := self.session():
                session.guard(session.skip_update_on_overflow)

        kind.scale, kind.update = hooked_scale, hooked_update

    def _hook_compile(self) -> None:
        original = torch.compile

        @functools.wraps(original)
        def hooked_compile(*args: Any, **kwargs: Any) -> Any:
            off = kwargs.get("disable") or "1" in map(os.environ.get, ("TORCHDYNAMO_DISABLE", "TORCH_COMPILE_DISABLE"))
            if not off and (session := self.session()):
                session.guard(self._keep_compiler_out, session)
            compiled = original(*args, **kwargs)
            if session := self.session():
                for optimizer in self._optimizers:
                    session.guard(self._restore_step_hooks, type(optimizer))
            return compiled

        torch.compile = hooked_compile

    def _keep_compiler_out(self, session: Session) -> None:
        """Left alone, the compiler would trace the probe too."""
        from torch._dynamo.eval_frame import skip_code

        session.run.note(
            "compiled",
            "the layers inside torch.compile are not recorded; run with TORCHDYNAMO_DISABLE=1 to see them",
        )
        if self._compiled:
            return
        inside_compiled_code()  # if this version lacks it, fail here, and not in the script's next layer call
        self._compiled = True
        call: Any = torch.nn.Module.__call__
        skip_code(call.__code__)
        skip_code(inside_compiled_code.__code__)
        if hasattr(is_compiling, "__code__"):
            skip_code(is_compiling.__code__)
        self._hook_optimizers(torch.compiler.disable)
        torch.autograd.backward = torch.compiler.disable(torch.autograd.backward)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (tuple, list)) else [value]


def install(current: Callable[[], Session | None]) -> Framework:
    hooks = Hooks(current)
    hooks.install()
    if (session := current()) and session.config.steering.float64:
        from ._float64 import Float64

        Float64(hooks.session, hooks.framework).install()
    return hooks.framework
