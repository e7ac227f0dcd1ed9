"""Reports PyTorch's layer calls, backward passes and optimizer steps to the session."""

from __future__ import annotations

import functools
import inspect
import os
import re
import types
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from ._deepspeed_hooks import DeepSpeedHooks
from ._framework import Framework, ParameterGroup, plain_settings
from ._master_weights import MasterWeights, Share, gradient_of, has_gradient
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
from ._unseen_models import UnseenModels

MAX_LOSS_NODES = 32
INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")
ENGINE_ARGUMENTS = (
    "tensors",
    "grad_tensors",
    "keep_graph",
    "create_graph",
    "inputs",
    "allow_unreachable",
    "accumulate_grad",
)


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
        self._optimizers: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._scaled: tuple[Any, float] = (lambda: None, 1.0)
        self._handles: list[Any] = []
        self._step_hooks: tuple[Any, Any] = (None, None)
        self._compiled = False
        self._functions: tuple[Session, Functions] | None = None
        self._rates: list[Any] = []
        self._saved = SavedTensors()
        self._masters = MasterWeights()
        self._unseen = UnseenModels(self.framework)
        self._deepspeed = DeepSpeedHooks(self.session, self.framework)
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
            "direct calls of the autograd engine": self._hook_engine,
            "labels": self._saved.install,
            "new optimizers": self._hook_optimizer_creation,
            "optimizer steps": lambda: self._hook_optimizers(lambda hook: hook),
            "loss scaling": self._hook_scaler,
            "torch.compile": self._hook_compile,
            "DeepSpeed": self._deepspeed.install,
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
        if functions.active and not self.framework.has_parameters(layer):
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

    def _hook_engine(self) -> None:
        """Megatron's schedules call the engine themselves. Every other backward pass has been seen by now."""
        hooks, variable = self, torch.autograd.Variable
        base: Any = type(variable._execution_engine)

        class Engine(base):  # type: ignore[misc]
            def run_backward(self, *args: Any, **kwargs: Any) -> Any:
                run = functools.partial(super().run_backward, *args, **kwargs)
                given = {**dict(zip(ENGINE_ARGUMENTS, args)), **kwargs}
                if not given.get("accumulate_grad"):
                    return run()
                return hooks._backward(run, given.get("tensors"), given.get("grad_tensors"), None)

        variable._execution_engine = Engine()

    def _backward(self, run: Callable[[], Any], outputs: Any, seeds: Any, parameters: list[Any] | None) -> Any:
        self._stop_watching()
        session = self.session()
        losses = _listed(outputs)
        if session is None or session.in_backward():
            return run()
        if not losses or not all(isinstance(loss, torch.Tensor) for loss in losses):
            return run()
        scale = session.guard(self._deepspeed.scale_of, losses[0]) or 1.0
        if self._scaled[0]() is losses[0]:
            scale = self._scaled[1]
        targets = session.guard(_loss_targets, losses[0], self._saved) if session.wants_detail() else None

        unseen = session.guard(self._unseen_optimizers, session) if self._compiled else None

        def report(result: Any) -> Backward:
            self._add_unseen_models(session, unseen or [])
            weights = _listed(seeds) if seeds is not None else [None] * len(losses)
            terms = (loss.detach() if seed is None else loss.detach() * seed for loss, seed in zip(losses, weights))
            total = sum(float(term.sum()) for term in terms) / scale
            if parameters is None:
                pairs = [(parameter, gradient_of(parameter)) for parameter in self._known_parameters(session)]
            else:
                pairs = list(zip(parameters, result))
            gradients = [(parameter, gradient) for parameter, gradient in pairs if gradient is not None]
            return Backward(total, dtype_name(losses[0].dtype), scale, gradients, targets or [])

        return session.backward(self.framework, run, scale, report)

    def _parameters(self, group: dict[str, Any]) -> list[Any]:
        return self.framework.flat.expanded(group["params"])

    def _model_parameters(self, session: Session) -> dict[int, Any]:
        models = [model for model in session.step.models.values() if model.framework is self.framework]
        return {id(parameter): parameter for model in models for _, _, parameter in model.parameters()}

    def _optimized(self, optimizer: Any) -> dict[int, Any]:
        return {id(one): one for group in optimizer.param_groups for one in self._parameters(group)}

    def _unseen_optimizers(self, session: Session) -> list[tuple[dict[int, Any], Any]]:
        """For each optimizer whose model has not been seen in this step: its parameters, and their gradients' state."""
        known = {} if session.step.complete else self._model_parameters(session)
        optimized = (self._optimized(optimizer) for optimizer in self._optimizers.values())
        return [(own, _gradient_state(own.values())) for own in optimized if not known.keys() & own.keys()]

    def _add_unseen_models(self, session: Session, before: list[tuple[dict[int, Any], Any]]) -> None:
        """A model that has just got gradients without a call was called inside a compiled function."""
        for own, state in before:
            for model in self._unseen.owning(own.keys()) if _gradient_state(own.values()) != state else []:
                session.step.models[id(model.root)] = model

    def _known_parameters(self, session: Session) -> Iterable[Any]:
        known = self._model_parameters(session)
        called = set(known)
        for optimizer in self._optimizers.values():
            own = self._optimized(optimizer)
            self._masters.rule_out(one for key, one in own.items() if key not in called and torch.is_tensor(one))
            if not called or called & own.keys():  # another model's optimizer holds stale gradients
                known.update({key: one for key, one in own.items() if not self._masters.shares(one)})
        return (parameter for parameter in known.values() if parameter.is_leaf)

    def _shares(self, tensor: Any) -> list[Share]:
        """The model's parameters that an optimizer's tensor is the master weight of."""
        return self._deepspeed.step.shares(tensor) if self._deepspeed.step else self._masters.shares(tensor)

    def _find_masters(self, session: Session, tensors: list[Any]) -> None:
        new = [one for one in tensors if torch.is_tensor(one) and not self._masters.is_settled(one)]
        if not new or self._deepspeed.step or not (known := self._model_parameters(session)):
            return
        optimized = {key for optimizer in self._optimizers.values() for key in self._optimized(optimizer)}
        free = [
            one for key, one in known.items() if key not in optimized and torch.is_tensor(one) and one.requires_grad
        ]
        self._masters.settle(one for one in new if id(one) in known)
        self._masters.pair([one for one in new if id(one) not in known], free)

    def _hook_optimizer_creation(self) -> None:
        original = torch.optim.Optimizer.__init__

        @functools.wraps(original)
        def create(optimizer: Any, *args: Any, **kwargs: Any) -> None:
            original(optimizer, *args, **kwargs)
            if session := self.session():
                self._optimizers[id(optimizer)] = optimizer
                session.guard(self._restore_step_hooks, type(optimizer))
                session.optimizer_created()

        torch.optim.Optimizer.__init__ = create

    def _hook_optimizers(self, shield: Callable[[Any], Any]) -> None:
        from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

        def before(optimizer: Any, args: Any, kwargs: Any) -> Any:
            session = self.session()
            return session and session.guard(self._begin_step, session, optimizer, (args, kwargs), shield)

        def after(optimizer: Any, *_: Any) -> None:
            if session := self.session():
                session.guard(self._after_step, session, optimizer)

        for handle in self._handles:
            handle.remove()
        self._step_hooks = before, after = shield(before), shield(after)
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

    def _begin_step(self, session: Session, optimizer: Any, arguments: Any, shield: Callable[[Any], Any]) -> Any:
        """Returns other arguments for `step` if it has a closure, as in Lightning: the gradients come after that."""
        self._optimizers[id(optimizer)] = optimizer
        self._stop_watching()
        if session.config.steering.zero_lr:
            self._rates = [group["lr"] for group in optimizer.param_groups]
            for group in optimizer.param_groups:
                group["lr"] = group["lr"] * 0
        args, kwargs = arguments
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            self._before_step(session, optimizer)
            return None
        first = [shield(lambda: session.guard(self._before_step, session, optimizer))]

        def watched(*args: Any, **kwargs: Any) -> Any:
            loss = closure(*args, **kwargs)
            if first:
                first.pop()()
            return loss

        return (
            (args, {**kwargs, "closure": watched}) if "closure" in kwargs else ((args[0], watched, *args[2:]), kwargs)
        )

    def _before_step(self, session: Session, optimizer: Any) -> None:
        given = session.steerer.gradients(session.step.number)
        for parameter in (one for group in optimizer.param_groups for one in group["params"] if id(one) in given):
            parameter.grad = (
                self.framework.tensor_like(given[id(parameter)], parameter).detach().reshape(parameter.shape)
            )
        tensors = list(self._optimized(optimizer).values())
        if not session.has_begun() and not any(map(has_gradient, tensors)):
            return  # DeepSpeed steps once on zeros, to make the optimizer allocate its state
        self._find_masters(session, tensors)
        gradients: list[tuple[Any, Any]] = []
        masters: list[tuple[Any, Any]] = []
        for tensor in tensors:
            shares, gradient = self._shares(tensor), tensor.grad
            masters += [(share.parameter, share.of(tensor)) for share in shares]
            if gradient is not None:
                gradients += [(share.parameter, share.of(gradient)) for share in shares] or [(tensor, gradient)]
        scale = vars(optimizer).get("grad_scale")  # a fused optimizer unscales by itself
        session.before_update(self.framework, optimizer, gradients, 1.0 if scale is None else float(scale))
        session.step.follow_masters(masters)

    def _trained(self, group: dict[str, Any]) -> list[Any]:
        """The group's tensors, with the model's parameters in place of master weights."""
        tensors = self._parameters(group)
        return [one for tensor in tensors for one in [share.parameter for share in self._shares(tensor)] or [tensor]]

    def _after_step(self, session: Session, optimizer: Any) -> None:
        groups = []
        for group in optimizer.param_groups:
            settings = {**group, "lr": float(group["lr"])} if isinstance(group.get("lr"), torch.Tensor) else group
            groups.append(ParameterGroup(self._trained(group), plain_settings(settings)))
        for group, rate in zip(optimizer.param_groups, self._rates):
            group["lr"] = rate
        if self._deepspeed.step is None:
            session.after_update(self.framework, optimizer, groups)
            return
        for own, group in zip(optimizer.param_groups, groups):
            self._deepspeed.step.add_group(id(own), group)

    def _hook_scaler(self) -> None:
        kind = scaler_type()
        scale, update = kind.scale, kind.update

        @functools.wraps(scale)
        def hooked_scale(scaler: Any, outputs: Any) -> Any:
            scaled = scale(scaler, outputs)
            if isinstance(scaled, torch.Tensor) and (session := self.session()):
                self._scaled = (weakref.ref(scaled), session.guard(_scale_of, scaler) or 1.0)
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
            target = args[0] if args else kwargs.get("model")
            if not off and (session := self.session()):
                session.guard(self._keep_compiler_out)
                session.guard(_note_compiled, session, target)
            compiled = original(*args, **kwargs)
            if session := self.session():
                for optimizer in self._optimizers.values():
                    session.guard(self._restore_step_hooks, type(optimizer))
                if not off and inspect.ismethod(target) and target.__name__ == "forward":
                    return session.guard(self._as_layer_call, target.__self__, compiled) or compiled
            return compiled

        torch.compile = hooked_compile

    def _as_layer_call(self, layer: Any, forward: Any) -> Any:
        """Calling a compiled `forward` is calling its layer."""
        from torch._dynamo.eval_frame import skip_code

        if not isinstance(layer, torch.nn.Module):
            return None

        def call(*args: Any, **kwargs: Any) -> Any:
            session = None if is_compiling() or inside_compiled_code() else self.session()
            if session is None or session.inside_model() or session.in_backward():
                return forward(*args, **kwargs)
            return session.call(self.framework, layer, lambda _, *a, **k: forward(*a, **k), args, kwargs)

        skip_code(call.__code__)
        return functools.wraps(forward)(call)

    def _keep_compiler_out(self) -> None:
        """Left alone, the compiler would trace the probe too."""
        from torch._dynamo.eval_frame import skip_code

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


def _note_compiled(session: Session, target: Any) -> None:
    """DeepSpeed and Megatron compile small functions of their own when they are imported. Those hold no layers."""
    target = inspect.unwrap(target) if isinstance(target, types.FunctionType) else target
    file = target.__code__.co_filename if isinstance(target, types.FunctionType) else ""
    if target is not None and not INSTALLED.search(file):
        message = "the layers inside torch.compile are not recorded; add --eager to see them"
        session.run.note("compiled", message)


def _gradient_state(parameters: Iterable[Any]) -> list[tuple[int, int]]:
    """Changes when any of them gets a gradient."""
    return [(id(one.grad), one.grad._version) for one in parameters if torch.is_tensor(one) and one.grad is not None]


def _scale_of(scaler: Any) -> float:
    """Without calling `get_scale`, which a scaler may override."""
    return float(scaler._scale) if scaler._enabled and scaler._scale is not None else 1.0


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (tuple, list)) else [value]


def install(current: Callable[[], Session | None]) -> Framework:
    hooks = Hooks(current)
    hooks.install()
    if (session := current()) and session.config.steering.float64:
        from ._float64 import Float64

        Float64(hooks.session, hooks.framework).install()
    return hooks.framework
